"""One path a line."""

from __future__ import annotations

import pyarrow as pa

from transforms.corpora.formats import delimited
from transforms.corpora.formats.listing import Listing, Rows
from transforms.corpora.text import Text


def read(text: Text, audio_columns: tuple[str, ...]) -> Listing:
    header = delimited.find_header(text.beginning.split("\n"), audio_columns)
    if header and (header.audio == "path" or len(header.names) > 1):  # a spreadsheet saved it
        return delimited.read(text, audio_columns)

    def rows() -> Rows:
        for number, line in text.filled_lines():
            yield number, {"path": line[1:-1] if line[0] == line[-1] == '"' else line}

    return Listing(text.url, {"path": pa.string()}, rows)
