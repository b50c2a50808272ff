"""Reads one file of `survey/` or `quality/`, and lines up the rows of each input."""

from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from kpfcp_core.array_types import RealArray
from kpfcp_core.errors import InputError
from transforms.storage import parquet


class MethodRows(NamedTuple):
    """`rows` has the row numbers as (methods, inputs). A survey counts as one method."""

    table: pa.Table
    rows: RealArray
    sources: RealArray
    """It has a number for each input, which the segments or mixtures of one recording share."""


def read_method_rows(url: str, methods: list[str], columns: list[str]) -> MethodRows:
    table = parquet.read(url, ["source", *(["method"] if methods else []), *columns])
    by_method = [np.flatnonzero(pc.equal(table["method"], x).to_numpy()) for x in methods]
    if len({len(rows) for rows in by_method}) > 1:
        raise InputError(f"{url} does not have a row for each input and method")
    rows = np.stack(by_method or [np.arange(len(table))])
    sources = np.fromiter(map(hash, table["source"].take(rows[0]).to_pylist()), np.int64)
    return MethodRows(table, rows, sources)
