"""The table `segments`. Unlike the other tables, it has any number of rows for one input."""

import re

import pyarrow as pa

SEGMENTS = pa.schema(
    [
        *(pa.field(name, pa.string()) for name in ("id", "source")),
        *(pa.field(name, pa.float64()) for name in ("start", "duration")),
        pa.field("channel", pa.int32()),
        pa.field("recording", pa.string()),
    ]
)


def get_input_id_column(table: str) -> str:
    """Return the column that holds the id of the input that a row was made from."""
    return "recording" if table == "segments" else "id"


def name_segment(recording: str, start_s: float, duration_s: float) -> str:
    """Return a segment's id, from its start and end in milliseconds. No other segment moves it."""
    return f"{recording}-{round(1000 * start_s):08}-{round(1000 * (start_s + duration_s)):08}"


def strip_segment_times(name: str) -> str:
    """Return the id of the recording that `name_segment` made this id from."""
    return re.sub(r"-\d{8,}-\d{8,}$", "", name)
