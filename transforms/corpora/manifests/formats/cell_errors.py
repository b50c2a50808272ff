"""Finding a workbook's cells that have no value: errors, and formulas that were never calculated.

The workbook's reader gives both as empty cells, so they are looked for in the sheet's XML.
"""

import io
import posixpath
import re
import zipfile
from collections.abc import Iterator
from xml.etree import ElementTree

_BLOCK_BYTES = 1 << 20
_ERROR_OR_FORMULA = re.compile(rb"""t=["']e["']|<(?:\w+:)?f[\s>/]""")
_REFERENCE = re.compile(r"([A-Z]{1,3})\d+")


def find_cell_errors(workbook: bytes, sheet: str) -> Iterator[tuple[int, int, str]]:
    """Yield each such cell's row and column, counted from 0, and a text to stand for it."""
    with zipfile.ZipFile(io.BytesIO(workbook)) as archive:
        book_part = _find_target(archive, "", "Type", "officeDocument")
        book = ElementTree.fromstring(archive.read(book_part))
        [entry] = [x for x in book.iterfind("{*}sheets/{*}sheet") if x.get("name") == sheet]
        [link] = [value for name, value in entry.items() if name.endswith("}id")]
        part = _find_target(archive, book_part, "Id", link)
        if not _may_have_errors(archive, part):
            return
        # XlsxWriter stores 0 for every formula, and asks for all to be calculated on loading.
        is_stale = any(x.get("fullCalcOnLoad") in ("1", "true") for x in book.iterfind("{*}calcPr"))
        for row, column, cell in _read_cells(archive, part):
            if text := _describe_error(cell, is_stale):
                yield row, column, text


def parse_column_letters(letters: bytes) -> int:
    """Return a column's number, counted from 1."""
    return sum((letter - 64) * 26**place for place, letter in enumerate(reversed(letters)))


def _find_target(archive: zipfile.ZipFile, part: str, attribute: str, ending: str) -> str:
    """Follow the link from `part` whose `attribute` is, or is a URL that ends with, `ending`."""
    folder, name = posixpath.split(part)
    links = ElementTree.fromstring(archive.read(posixpath.join(folder, "_rels", f"{name}.rels")))
    target = next(x.attrib["Target"] for x in links if x.attrib[attribute].split("/")[-1] == ending)
    path = posixpath.normpath(posixpath.join(folder, target)).lstrip("/")
    return next(x for x in archive.namelist() if x.lower() == path.lower())


def _may_have_errors(archive: zipfile.ZipFile, part: str) -> bool:
    """Search the bytes, which is far quicker than parsing them."""
    with archive.open(part) as file:
        block = b""
        while more := file.read(_BLOCK_BYTES):
            if _ERROR_OR_FORMULA.search(block := block[-32:] + more):
                return True
    return False


def _read_cells(
    archive: zipfile.ZipFile, part: str
) -> Iterator[tuple[int, int, ElementTree.Element]]:
    """Yield each cell with its place. One that states none follows the one before it."""
    row = 0
    with archive.open(part) as file:
        for _, element in ElementTree.iterparse(file):
            if element.tag.rpartition("}")[2] != "row":
                continue
            row, column = int(element.get("r", row + 1)), 0
            for cell in element:
                stated = _REFERENCE.fullmatch(cell.get("r", ""))
                column = parse_column_letters(stated[1].encode()) if stated else column + 1
                if len(cell) > 1 or cell.get("t") == "e" or cell.find("{*}f") is not None:
                    yield row - 1, column - 1, cell
            element.clear()


def _describe_error(cell: ElementTree.Element, is_stale: bool) -> str | None:
    value, formula = cell.findtext("{*}v"), cell.findtext("{*}f")
    if cell.get("t") == "e":
        return value or "#N/A"
    has_value = (value or cell.get("t") in ("str", "inlineStr")) and not (is_stale and value == "0")
    if formula is None or has_value:
        return None
    return f"={formula} (never calculated: open the workbook and save it)"
