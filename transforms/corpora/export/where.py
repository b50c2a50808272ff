"""Picks a dataset's rows by a condition in SQL, which DuckDB evaluates.

DuckDB is handed Arrow tables and never a path, so nothing in a dataset is taken for SQL or a file.
"""

import difflib
import re

import duckdb
import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from kpfcp_core.errors import InputError
from schemas.measures import MEASURE_TABLES
from schemas.tables import holds_audio
from transforms.storage import parquet
from transforms.storage.dataset import Dataset

_JOINED_TABLES = (*MEASURE_TABLES, "scores", "rirs")
_KEYS = ("id", "method")
_POSITION = "kpfcp row number"
_CONFIG = {
    "autoinstall_known_extensions": "false",
    "autoload_known_extensions": "false",
    "python_enable_replacements": "false",
    "temp_directory": "",
}


def match_rows(dataset: Dataset, urls: list[str], condition: str) -> NDArray[np.bool_]:
    """Say for each row of these tables of audio, in order, whether the condition holds for it."""
    if not condition.strip():
        raise InputError("--where is empty: give a condition, such as 'duration_s > 3'")
    main = urls[0].split("/")[-2]
    rows, columns = _read_named_columns(urls, condition)
    tables = {main: rows.append_column(_POSITION, pa.array(np.arange(len(rows))))}
    shared, joins = set(columns) - set(_KEYS), ""
    for name in _JOINED_TABLES:
        if shards := dataset.list_tables(name):
            table, names = _read_named_columns(shards, condition)
            tables[name], columns = table, columns + names
            # Every table repeats the input's columns, which would make their names ambiguous.
            own = ", ".join(_quote(x) for x in table.column_names if x not in shared)
            keys = ", ".join(key for key in _KEYS if key in names)
            joins += f" LEFT JOIN (SELECT {own} FROM {name}) AS {name} USING ({keys})"
    query = f'SELECT "{_POSITION}", CAST((\n{condition}\n) AS BOOLEAN) FROM "{main}"{joins}'
    try:
        with duckdb.connect(config=dict(_CONFIG)) as connection:
            if len(connection.extract_statements(query)) != 1:
                raise InputError("--where takes one condition, and no further statements")
            for name, table in tables.items():
                connection.register(name, table)
            kept = connection.sql(f"SELECT place FROM ({query}) AS x(place, keep) WHERE keep")
            return np.isin(np.arange(len(rows)), kept.fetchnumpy()["place"])
    except duckdb.Error as error:
        raise InputError(f"--where: {_explain(error, condition, columns)}") from error


def _read_named_columns(urls: list[str], condition: str) -> tuple[pa.Table, list[str]]:
    """Read the keys and the columns that the condition may name. Also list all the columns."""
    names: dict[str, None] = {}
    parts, text = [], condition.replace('""', '"').lower()
    for url in urls:
        found = [x.name for x in parquet.read_schema(url) if not holds_audio(x)]
        names |= dict.fromkeys(found)
        wanted = [x for x in found if x in _KEYS or (x and x.lower() in text)]
        parts.append(parquet.read(url, wanted))
    try:
        return pa.concat_tables(parts, promote_options="permissive"), list(names)
    except pa.ArrowException as error:
        raise InputError(f"the tables beside {urls[0]} differ in their types: {error}") from error


def _quote(name: str) -> str:
    return '"' + name.replace('"', '""') + '"'


def _explain(error: duckdb.Error, condition: str, columns: list[str]) -> str:
    """Return DuckDB's reason, without our query, and with what the user may have meant."""
    reason = str(error).partition("\n")[0]
    if unknown := re.search(r'(?:Referenced column|a column named) "(.*)"', reason):
        wanted = unknown[1].lower()

        def closeness(name: str) -> tuple[bool, float]:
            lower = name.lower()
            return wanted in lower, difflib.SequenceMatcher(None, wanted, lower).ratio()

        nearest, *others = sorted(dict.fromkeys(columns), key=closeness, reverse=True)[:3]
        reason = f"there is no column {unknown[1]}. Did you mean {nearest}?"
        if others := [name for name in others if wanted in name.lower()]:
            reason += f" Or {', '.join(others)}?"
        if _quote(unknown[1]) in condition:
            reason += " In SQL, text goes in single quotes."
        if "speech_lost_db" not in columns and re.match(
            r"est_|asr_|.*_(before|after)$|speech_", wanted
        ):
            reason += " `dereverb --score` or `--asr` adds the columns of the table quality."
        return reason
    token = re.search(r'syntax error at or near "(\w+)"', reason)
    if token and token[1].lower() in map(str.lower, columns):
        return f"{reason}. It is a word of SQL, so write the column as {_quote(token[1])}"
    return f"{reason}, in: {condition}"
