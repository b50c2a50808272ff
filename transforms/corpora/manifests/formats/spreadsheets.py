"""Workbooks: the one sheet that has an audio column. Its cells are read as text, as from CSV."""

import contextlib
import datetime
import io
import itertools
import re
import zipfile
from collections.abc import Iterator
from typing import Any

from kpfcp_core.errors import InputError
from transforms.corpora.containers import limits
from transforms.corpora.manifests.formats import cells
from transforms.corpora.manifests.formats.cell_errors import find_cell_errors, parse_column_letters
from transforms.corpora.manifests.formats.headers import (
    TITLE_LINES,
    find_numbered_columns,
    name_audio_column,
    parse_header,
)
from transforms.corpora.manifests.formats.table import ManifestTable
from transforms.corpora.manifests.spans import SpanParser
from transforms.corpora.manifests.text_file import TextFile

_CELL = re.compile(rb"""\br=["']([A-Z]{1,3})(\d{1,9})["']""")
_BLOCK_BYTES = 1 << 20


def read(text: TextFile, audio_columns: tuple[str, ...]) -> ManifestTable:
    sheets = _load_sheets(data := text.read_bytes(limits.WORKBOOK_BYTES))
    for audio in audio_columns:
        headers = {name: titles for name in sheets if (titles := _find_header(sheets[name], audio))}
        if len(headers) > 1:
            raise InputError(
                f"the sheets {', '.join(map(repr, headers))} each have a column `{audio}`: "
                "save each as a manifest of its own"
            )
        if headers:
            break
    else:
        raise InputError(f"no sheet has a column named `{audio_columns[0]}`")
    [(name, (index, header))] = headers.items()
    audio = name_audio_column(header, audio)
    _restore_errors(data, name, sheets[name], index, header, audio)

    def read_cells() -> cells.Cells:
        for number, row in itertools.islice(enumerate(sheets[name], 1), index + 1, None):
            yield number, [_cell_to_text(value) for value in row]

    return cells.build_table(text.url, header, audio, read_cells, None)


def _load_sheets(data: bytes) -> dict[str, list[list[Any]]]:
    import python_calamine

    with _translate_errors():
        _check_size(data)
        book = python_calamine.CalamineWorkbook.from_filelike(io.BytesIO(data))
        return {
            name: book.get_sheet_by_name(name).to_python(skip_empty_area=False)
            for name in book.sheet_names
        }


def _restore_errors(
    data: bytes, sheet: str, rows: list[list[Any]], header_index: int, header: list[str], audio: str
) -> None:
    """Put `#N/A` and the like back in the columns that choose audio, where empty has a meaning."""
    paths = {header.index(x) for x in (audio, *find_numbered_columns(header))}
    spans = {header.index(x) for x in SpanParser(header, tuple).columns}
    with _translate_errors():
        errors = [x for x in find_cell_errors(data, sheet) if x[0] > header_index]
    for index, column, error in sorted(errors, key=lambda x: x[1] not in paths):
        # Formulas are often filled down past the last row, and then fail for want of a path.
        is_used = index < len(rows) and any(value != "" for value in rows[index])
        if column in paths or (column in spans and is_used):
            rows += [[] for _ in range(index + 1 - len(rows))]
            rows[index] += [""] * (column + 1 - len(rows[index]))
            rows[index][column] = error


@contextlib.contextmanager
def _translate_errors() -> Iterator[None]:
    try:
        yield
    except (InputError, KeyboardInterrupt, SystemExit):
        raise
    except BaseException as error:  # a panic in Rust is no Exception
        raise InputError(f"it is not a whole .xlsx workbook: {error}") from error


def _check_size(data: bytes) -> None:
    """Refuse a huge sheet. It is loaded as a full grid, so one far cell would take all memory."""
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        limits.check_expansion(len(data), sum(x.file_size for x in archive.infolist()))
        for name in archive.namelist():
            rows = columns = 0
            with archive.open(name) as part:
                block = b""
                while more := part.read(_BLOCK_BYTES):
                    block = block[-32:] + more
                    for letters, digits in _CELL.findall(block):
                        rows = max(rows, int(digits))
                        columns = max(columns, parse_column_letters(letters))
            if rows * columns > limits.SHEET_CELLS:
                raise InputError(
                    f"a sheet spans more than the limit of {limits.SHEET_CELLS:,} cells: "
                    "save it as CSV"
                )


def _find_header(rows: list[list[Any]], audio: str) -> tuple[int, list[str]] | None:
    for index, row in enumerate(rows[:TITLE_LINES]):
        if names := parse_header([_cell_to_text(value) for value in row], audio):
            return index, names
    return None


def _cell_to_text(value: Any) -> str:
    if isinstance(value, float):
        return str(int(value)) if value.is_integer() else repr(value)
    if isinstance(value, datetime.timedelta):
        return _cell_to_text(value.total_seconds())
    return str(value)
