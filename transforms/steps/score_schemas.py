"""This module makes the schemas of the tables that hold scores, from the scorers' columns."""

import pyarrow as pa

from kpfcp_core.metrics.scorer import Column, Scorers, list_columns
from schemas.measures import make_survey_schema
from schemas.tables import make_scores_schema

_ARROW_TYPES = {float: pa.float64(), int: pa.int64(), str: pa.string()}


def make_fields(columns: list[Column]) -> list[pa.Field]:
    return [pa.field(column.name, _ARROW_TYPES[column.type]) for column in columns]


def make_scores_table_schema(scorers: Scorers, *, conditions: bool) -> pa.Schema:
    columns = list_columns(scorers)
    by_second = [column.name for column in columns if column.segmental]
    return make_scores_schema(make_fields(columns), by_second, conditions)


def make_survey_table_schema(scorers: Scorers) -> pa.Schema:
    return make_survey_schema(make_fields(list_columns(scorers)))
