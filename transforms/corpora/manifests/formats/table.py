"""A list, whatever its format."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import pyarrow as pa

Rows = Iterator[tuple[int, dict[str, Any]]]
"""Each row, with its number."""


@dataclass(frozen=True)
class ManifestTable:
    url: str
    kinds: dict[str, pa.DataType]
    """Of all its columns."""
    rows: Callable[[], Rows]
    """Reads them afresh. A row may lack columns."""
    unit: str = "line"
    """What the numbers count."""
    semicolons: bool = False
    """They separate the cells, so a comma may well mark decimals."""
