"""CSV and TSV, with any usual delimiter, and with or without quoting.

Spreadsheets quote a cell that holds a delimiter, a quote or a line break. Scripts that write tabs
or pipes quote nothing, so that a transcript may just begin with a quote.
"""

import csv
import itertools
import re
from collections.abc import Iterator
from dataclasses import dataclass

from kpfcp_core.errors import InputError
from transforms.audio.extensions import is_audio_name
from transforms.corpora.manifests.formats import cells
from transforms.corpora.manifests.formats.headers import (
    TITLE_LINES,
    name_audio_column,
    parse_header,
)
from transforms.corpora.manifests.formats.table import ManifestTable
from transforms.corpora.manifests.text_file import TextFile

_DELIMITERS = ",;\t|"
_NO_DELIMITER = "\x1f"
_OFTEN_UNQUOTED = "\t|"
_HEADER_CHARACTERS = 100_000


@dataclass(frozen=True)
class _HeaderLine:
    index: int
    line: str
    delimiter: str
    names: list[str]
    audio: str


def read(text: TextFile, audio_columns: tuple[str, ...]) -> ManifestTable:
    lines = list(itertools.islice(text.lines(), TITLE_LINES))
    if not (header := find_header(lines, audio_columns)):
        raise InputError(f"no column is named `{audio_columns[0]}`; line 1 is {lines[0][:80]!r}")
    body = _Body(text, header)
    read_cells = body.read_quoted if text.has_quotes and body.is_quoted() else body.read_unquoted
    return cells.build_table(text.url, header.names, header.audio, read_cells, header.delimiter)


def find_header(lines: list[str], audio_columns: tuple[str, ...]) -> _HeaderLine | None:
    """Find the first line with a cell that names the audio column. It shows the delimiter."""
    numbered = list(enumerate(lines[:TITLE_LINES]))
    for audio, (index, line), delimiter in itertools.product(audio_columns, numbered, _DELIMITERS):
        if len(line) < _HEADER_CHARACTERS:
            titles = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
            if names := parse_header(titles, audio):
                delimiter = delimiter if len(names) > 1 else _NO_DELIMITER
                return _HeaderLine(index, line, delimiter, names, name_audio_column(names, audio))
    return None


class _Body:
    def __init__(self, text: TextFile, header: _HeaderLine) -> None:
        self._text, self._header, self._delimiter = text, header, header.delimiter
        self._audio_index = header.names.index(header.audio)
        delimiter = re.escape(header.delimiter)
        self._padded = re.compile(rf'((?:^|{delimiter}) *+"(?:[^"]|"")*+") ++(?={delimiter}|$)')

    def read_unquoted(self) -> cells.Cells:
        for number, line in enumerate(self._read_lines(), self._header.index + 2):
            yield number, line.split(self._delimiter)

    def read_quoted(self) -> cells.Cells:
        for number, values, lines in self._read_records():
            if len(lines) > 1 and sum(map(self._looks_like_a_row, lines)) > 1:
                raise InputError(
                    f"line {number} opens a quote that runs on to line {number + len(lines) - 1}, "
                    'over what look like rows: quote the whole cell, and write its own " as ""'
                )
            yield number, values

    def is_quoted(self) -> bool:
        """Say whether quotes are syntax. With tabs or pipes, the file must show that they are."""
        if self._delimiter not in _OFTEN_UNQUOTED or '"' in self._header.line:
            return True
        has_evidence = False
        try:
            for _, values, lines in self._read_records():
                if len(lines) > 1 and sum(map(self._looks_like_a_row, lines)) > 1:
                    return False
                if len(lines) > 1 or '"' in lines[0]:
                    verdict = self._shows_quoting(values, lines)
                    if verdict is False:
                        return False
                    has_evidence = has_evidence or bool(verdict)
        except InputError:
            return False
        # UTF-16 is a spreadsheet's "Unicode text".
        return has_evidence or self._text.encoding.startswith("utf-16")

    def _shows_quoting(self, values: list[str], lines: list[str]) -> bool | None:
        """Judge one record. Return None if either reading would do, as for one whole quotation."""
        raw = [cell.strip() for cell in lines[0].split(self._delimiter)]
        if len(lines) > 1:
            return True
        if len(raw) != len(values):
            return len(raw) > len(self._header.names)
        if any('"' in cell and not cell.startswith('"') for cell in raw):
            return False
        audio_cell = "".join(raw[self._audio_index : self._audio_index + 1])
        return True if audio_cell.startswith('"') or any('"' in value for value in values) else None

    def _looks_like_a_row(self, line: str) -> bool:
        values = line.split(self._delimiter)
        if self._delimiter in _OFTEN_UNQUOTED and len(values) == len(self._header.names):
            return True
        index = self._audio_index
        return len(values) > index and is_audio_name(values[index].strip(' "'))

    def _read_records(self) -> Iterator[tuple[int, list[str], list[str]]]:
        """Yield each record's first line number, its cells, and its lines."""
        consumed: list[str] = []

        def feed() -> Iterator[str]:
            for line in self._read_lines():
                consumed.append(line)
                yield (self._padded.sub(r"\1", line) if '" ' in line else line) + "\n"

        number = self._header.index + 2
        reader = csv.reader(feed(), delimiter=self._delimiter, skipinitialspace=True, strict=True)
        try:
            for values in reader:
                yield number, values, consumed
                number += len(consumed)
                consumed.clear()
        except csv.Error as error:
            raise InputError(f"line {number} has a quote that does not close ({error})") from error

    def _read_lines(self) -> Iterator[str]:
        return itertools.islice(self._text.lines(), self._header.index + 1, None)
