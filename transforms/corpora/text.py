"""Lists in text, as people and spreadsheets save them: CSV, TSV, JSON Lines, paths, wav.scp."""

from __future__ import annotations

import codecs
import csv
import io
import json
import re
from collections.abc import Iterator
from typing import Any

from kpfcp_core.errors import InputError

Lines = Iterator[tuple[int, dict[str, Any]]]
"""Each row, with the number of its line."""

KNOWN = ("path", "id", "start", "duration", "reference")
_ALIASES = {"audio_filepath": "path", "offset": "start"}
_DELIMITERS = ",;\t|"
_TITLE_LINES = 20
_NOT_1252 = {
    rb"[\x80-\xff]{4}": "is neither UTF-8 nor Windows-1252, by the look of it",
    rb"[\xc2-\xc5][\x80-\xbf]": "is UTF-8, and others are not",
}


def decode(data: bytes) -> str:
    """By its byte-order mark; else UTF-16 if zeros give it away, UTF-8, or Windows-1252."""
    encodings = ["utf-8-sig", "cp1252"]
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encodings = ["utf-32"]
    elif data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encodings = ["utf-16"]
    elif data[:200].count(0) > len(data[:200]) // 4:
        encodings = ["utf-16-le" if data[1:200:2].count(0) > data[:200:2].count(0) else "utf-16-be"]
    elif data.startswith(codecs.BOM_UTF8):
        encodings = ["utf-8-sig"]
    for encoding in encodings:
        try:
            text = data.decode(encoding)
        except UnicodeDecodeError as error:
            line = data[: error.start].count(b"\n") + 1
            continue
        for pattern, cause in _NOT_1252.items() if encoding == "cp1252" else ():
            if sign := re.search(pattern, data):
                line = data[: sign.start()].count(b"\n") + 1
                raise InputError(f"line {line} {cause}: save the list as UTF-8")
        return re.sub(r"\r+\n?", "\n", text).rstrip("\x1a\x00")
    raise InputError(f"line {line} is not text in {' or '.join(encodings)}: save the list as UTF-8")


def known_names(names: list[str]) -> list[str]:
    """Column names, with those that kpfcp understands in their plain spelling."""
    plain = [name.strip().lower() for name in names]
    aliases = {old: new for old, new in _ALIASES.items() if new not in plain}
    if "audio_filepath" not in plain:  # `offset` is a start only in NeMo's lists
        aliases = {}
    plain = [aliases.get(name, name) for name in plain]
    return [new if new in KNOWN else old.strip() for old, new in zip(names, plain, strict=True)]


def read_table(text: str) -> Lines:
    """CSV or TSV. The header is the first line with a cell `path`, and it shows the delimiter."""
    lines = text.split("\n")
    start, delimiter, header = _find_header(lines)
    reader = _reader("\n".join(lines[start + 1 :]), delimiter)
    number = start + 2
    try:
        for cells in reader:
            cells = [cell.strip() for cell in cells]
            if any(cells[len(header) :]):
                raise InputError(
                    f"line {number} has {len(cells)} cells, and the header {len(header)}: "
                    f"quote any value that holds {delimiter!r}"
                )
            if any(cells) and known_names(cells)[: len(header)] != header:
                row = dict.fromkeys(header) | dict(zip(header, cells, strict=False))
                yield number, {k: v for k, v in row.items() if v or not k.startswith("unnamed_")}
            number = start + 2 + reader.line_num
    except csv.Error as error:
        raise InputError(f"line {number} has a quote that does not close ({error})") from error


def _reader(text: str, delimiter: str) -> Any:
    edge = rf"(?:{re.escape(delimiter)}|$)"
    if delimiter == "\t" and re.search(r'(?m)(?:^|\t)"(?:[^"\t\n]|"")*+(?:"[^\t\n]|\t)', text):
        # Programs write TSV without quoting, so a transcript may just begin with a quote.
        return csv.reader(io.StringIO(text), delimiter=delimiter, quoting=csv.QUOTE_NONE)
    quoted = rf'(?m)((?:^|{re.escape(delimiter)}) *"(?:[^"]|"")*+") *(?={edge})'
    text = re.sub(quoted, r"\1", text)  # spaces after a closing quote
    return csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True, strict=True)


def _find_header(lines: list[str]) -> tuple[int, str, list[str]]:
    for index, line in enumerate(lines[:_TITLE_LINES]):
        for delimiter in _DELIMITERS:
            cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
            names = known_names(cells)
            if "path" not in names:
                continue
            if not cells[names.index("path")].islower():  # the whole header was capitalised
                names = [name.lower() for name in names]
            if twice := [name for name in names if name and names.count(name) > 1]:
                raise InputError(f"line {index + 1} has the column {twice[0]!r} twice")
            header = [name or f"unnamed_{at + 1}" for at, name in enumerate(names)]
            return index, delimiter if len(header) > 1 else "\x1f", header
    raise InputError(f"no column is named `path`; line 1 is {lines[0][:80]!r}")


def has_header(text: str) -> bool:
    try:
        _find_header(text.split("\n", _TITLE_LINES))
    except InputError:
        return False
    return True


def read_json_lines(text: str) -> Lines:
    for number, line in _lines(text):
        try:
            row = json.loads(line)
        except json.JSONDecodeError as error:
            raise InputError(f"line {number} is not one JSON object ({error.msg})") from error
        if not isinstance(row, dict):
            raise InputError(f"line {number} is not one JSON object")
        yield number, dict(zip(known_names(list(row)), row.values(), strict=True))


def read_paths(text: str) -> Lines:
    for number, line in _lines(text):
        yield number, {"path": line[1:-1] if line[0] == line[-1] == '"' else line}


def read_scp(text: str) -> Lines:
    for number, line in _lines(text):
        name, *rest = line.split(None, 1)
        yield number, {"id": name, "path": rest[0] if rest else None}


def _lines(text: str) -> Iterator[tuple[int, str]]:
    numbered = ((number, line.strip()) for number, line in enumerate(text.split("\n"), 1))
    return ((number, line) for number, line in numbered if line and not line.startswith("# "))
