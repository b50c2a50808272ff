"""The Arrow schemas of the tables that need no reference: `survey` and `quality`."""

import pyarrow as pa

MEASURE_TABLES = ("survey", "quality", "segments")
"""Only some jobs write these, so beside any other a folder of such a name is the user's."""


def make_survey_schema(scores: list[pa.Field]) -> pa.Schema:
    return pa.schema(
        [
            *(pa.field(name, pa.string()) for name in ("id", "source")),
            *scores,
            pa.field("reason", pa.string()),
            pa.field("duration_s", pa.float64()),
            *(pa.field(name, pa.int32()) for name in ("sample_rate", "channels")),
        ]
    )


def make_quality_schema(paired: list[pa.Field], single: list[pa.Field]) -> pa.Schema:
    """Give each of the `paired` scores two columns, ending in `_before` and `_after`."""
    return pa.schema(
        [
            *(pa.field(name, pa.string()) for name in ("id", "source", "method")),
            *(x.with_name(f"{x.name}_{when}") for x in paired for when in ("before", "after")),
            *single,
            pa.field("reason", pa.string()),
            pa.field("duration_s", pa.float64()),
        ]
    )
