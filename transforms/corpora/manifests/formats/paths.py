"""Manifests with one path on each line."""

import pyarrow as pa

from transforms.corpora.manifests.formats import delimited
from transforms.corpora.manifests.formats.table import ManifestTable, Rows
from transforms.corpora.manifests.text_file import TextFile


def read(text: TextFile, audio_columns: tuple[str, ...]) -> ManifestTable:
    header = delimited.find_header(text.beginning.split("\n"), audio_columns)
    if header and (header.audio == "path" or len(header.names) > 1):  # a spreadsheet saved it
        return delimited.read(text, audio_columns)

    def rows() -> Rows:
        for number, line in text.numbered_lines():
            yield number, {"path": line[1:-1] if line[0] == line[-1] == '"' else line}

    return ManifestTable(text.url, {"path": pa.string()}, rows)
