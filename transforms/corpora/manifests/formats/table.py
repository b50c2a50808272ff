"""A manifest's rows and column types, whatever its file format."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import pyarrow as pa

Rows = Iterator[tuple[int, dict[str, Any]]]
"""It yields each row with its number."""


class BadRow(dict[str, Any]):
    """This stands for a line that cannot be parsed. It is empty, so no cell of it is misread."""

    def __init__(self, cause: str, cells: dict[str, Any] | None = None) -> None:
        """`cells` are a guess at its cells, good only for saying which row failed."""
        super().__init__()
        self.cause, self.cells = cause, cells or {}


@dataclass(frozen=True)
class ManifestTable:
    url: str
    types: dict[str, pa.DataType]
    rows: Callable[[], Rows]
    """This reads the rows afresh. A row may lack columns, or be a `BadRow`."""
    unit: str = "line"
    """This is what the rows' numbers count, for messages."""
    semicolons: bool = False
    """Semicolons separate the cells, so a comma may well mark decimals."""
