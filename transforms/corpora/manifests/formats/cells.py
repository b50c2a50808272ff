"""Rows of cells under a header, as CSV files and spreadsheets have them."""

from collections.abc import Callable, Iterator

import pyarrow as pa

from transforms.corpora.manifests.formats.headers import is_header
from transforms.corpora.manifests.formats.table import BadRow, ManifestTable, Rows

Cells = Iterator[tuple[int, list[str]]]


def build_table(
    url: str, header: list[str], audio: str, read_cells: Callable[[], Cells], delimiter: str | None
) -> ManifestTable:
    """Build a table of text columns. One without a name is kept only if it holds something."""
    unit, audio_index, width = "line" if delimiter else "row", header.index(audio), len(header)
    unnamed = [name for name in header if name.startswith("unnamed_")]
    audio_titles = {audio, "audio_filepath"}

    def rows() -> Rows:
        for number, values in read_cells():
            values = list(map(str.strip, values))
            if len(values) > width and any(values[width:]):
                cause = f"{unit} {number} has {len(values)} cells, and the header {width}"
                advice = f": quote any value that holds {delimiter!r}" if delimiter else ""
                yield number, BadRow(cause + advice, dict(zip(header, values, strict=False)))
                continue
            repeated = len(values) > audio_index and values[audio_index].lower() in audio_titles
            if any(values) and not (repeated and is_header(values, header, audio)):
                row = dict(zip(header, values, strict=False))
                for name in unnamed:
                    if not row.get(name):
                        row.pop(name, None)
                yield number, row

    names = dict.fromkeys(header)
    if unnamed:  # in the order in which they first hold something
        first = next(rows(), (0, {}))[1]
        names = dict.fromkeys(x for x in header if x in first or x not in unnamed)
        names |= dict.fromkeys(name for _, row in rows() for name in row)
    return ManifestTable(url, dict.fromkeys(names, pa.string()), rows, unit, delimiter == ";")
