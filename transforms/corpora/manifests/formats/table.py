"""A manifest's rows and column types, whatever its file format."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import pyarrow as pa

Rows = Iterator[tuple[int, dict[str, Any]]]
"""It yields each row with its number."""


@dataclass(frozen=True)
class ManifestTable:
    url: str
    types: dict[str, pa.DataType]
    rows: Callable[[], Rows]
    """This reads the rows afresh. A row may lack columns."""
    unit: str = "line"
    """This is what the rows' numbers count, for messages."""
    semicolons: bool = False
    """Semicolons separate the cells, so a comma may well mark decimals."""
