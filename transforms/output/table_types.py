"""This module finds a dataset's schemas from its rows, since users add columns of their own."""

from __future__ import annotations

import contextlib
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pyarrow as pa

from kpfcp_core.errors import InputError
from schemas.measures import MEASURE_TABLES
from schemas.tables import TABLES, make_table_schemas
from transforms.corpora.manifests.columns import ColumnTypes, to_text, unify_types
from transforms.storage import parquet
from transforms.storage.dataset import Dataset

Types = dict[str, pa.DataType]


@dataclass(frozen=True)
class TableTypes:
    """This holds the tables, the own columns and the methods that some rows have."""

    tables: dict[str, Types] = field(default_factory=dict)
    """These are each table's columns, without the utterances' own."""
    columns: Types = field(default_factory=dict)
    methods: tuple[str, ...] = ()

    def merge(self, other: TableTypes) -> TableTypes:
        """Return the types that hold the rows of both."""
        tables = {
            name: _merge_types(self.tables.get(name, {}), other.tables.get(name, {}))
            for name in self.tables | other.tables
        }
        methods = tuple(dict.fromkeys(self.methods + other.methods))
        return TableTypes(tables, _merge_types(self.columns, other.columns), methods)

    def make_schemas(self, features: dict[str, Any]) -> tuple[dict[str, pa.Schema], dict[str, str]]:
        """Return each table's schema, and the own columns' names in the output and in the input."""
        tables = {name: pa.schema(types) for name, types in self.tables.items()}
        known = {name: find_declared(name, features) for name in self.columns}
        return make_table_schemas(tables, self.columns, known, {})


def _merge_types(first: Types, second: Types) -> Types:
    """Give each column a type that holds both its types. Values that share none become text."""
    shared = first.keys() & second.keys()
    return first | second | {x: unify_types(first[x], second[x]) or pa.string() for x in shared}


def find_declared(name: str, declared: dict[str, Any]) -> Any:
    """Return what a corpus declares of a column, though `Simulate` may have renamed that."""
    while name not in declared and name.startswith("input_"):
        name = name.removeprefix("input_")
    return declared.get(name)


def make_cell(value: Any, declared: pa.DataType | None) -> pa.Array:
    """Return an array of one value. It has the declared type, unless that would change it."""
    if isinstance(value, np.ndarray) and value.ndim != 1:
        value = value.tolist()
    if declared is not None:
        with contextlib.suppress(pa.ArrowException, OverflowError, TypeError, ValueError):
            if _is_kept(value, (cell := pa.array([value], declared))[0].as_py()):
                return cell
    types = ColumnTypes([{"": value}])
    return pa.array([types.convert({"": value})[""]], types.types[""])


def _is_kept(value: Any, stored: Any) -> bool:
    if isinstance(value, dict) and isinstance(stored, dict):
        return all(name in stored and _is_kept(value[name], stored[name]) for name in value)
    if isinstance(value, list | tuple) and isinstance(stored, list | tuple):
        return all(map(_is_kept, value, stored))
    return bool(value == stored or value != value)  # NaN differs from itself


def make_table(rows: list[dict[str, Any]], schema: pa.Schema) -> pa.Table:
    """Make a table, with any value in a column of text as text."""
    texts = [x.name for x in schema if x.type == pa.string()]
    return pa.Table.from_pylist([x | {k: to_text(x.get(k)) for k in texts} for x in rows], schema)


def read_stored_schemas(dataset: Dataset) -> dict[str, pa.Schema]:
    """Return the schema of each table that a dataset has, apart from `failures`."""
    names = [name for name in (*TABLES, *MEASURE_TABLES) if name != "failures"]
    shards = set(dataset.list_shards())  # any other file is the user's
    schemas = {}
    for name in names:
        ours = {dataset.get_table_url(name, shard) for shard in shards}
        if url := next((x for x in dataset.list_tables(name) if x in ours), None):
            schemas[name] = parquet.read_schema(url)
    return schemas


def check_fit(schemas: dict[str, pa.Schema], stored: dict[str, pa.Schema], url: str) -> None:
    """Refuse rows that the dataset's tables cannot hold, since their files must share a schema."""
    for table in schemas.keys() & stored.keys():
        types = {x.name: x.type for x in stored[table]}
        for column in schemas[table]:
            had = types.get(column.name)
            if had is None or (unify_types(had, column.type) or pa.string()) != had:
                before = "did not have it" if had is None else f"had it as {had}"
                raise InputError(
                    f"the rows have the column {column.name!r}, as {column.type}, and {url} "
                    f"{before}. Choose another folder, or replace that dataset with overwrite=True"
                )
