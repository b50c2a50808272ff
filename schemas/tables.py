"""The Arrow schemas of a dataset's tables."""

import json
from collections.abc import Iterable
from typing import Any

import pyarrow as pa

TABLES = ("audio", "index", "scores", "rirs", "failures")

# Hugging Face `datasets` sees audio only with exactly these types, in this order.
AUDIO = pa.struct([("bytes", pa.binary()), ("path", pa.string())])

_AUDIO_COLUMNS = ("audio", "reference")
_KEY_FIELDS = [pa.field(name, pa.string()) for name in ("id", "source", "method")]
_DURATION = pa.field("duration_s", pa.float64())
AUDIO_PROPERTIES = [
    pa.field("sample_rate", pa.int32()),
    pa.field("channels", pa.int32()),
    _DURATION,
    pa.field("gain_db", pa.float64()),
]
GEOMETRY = [f"{thing}_{axis}_m" for thing in ("room", "microphone", "source") for axis in "xyz"]
CONDITIONS = [
    *(pa.field(name, pa.float64()) for name in ["t60_s", "t60_measured_s", "snr_db", "distance_m"]),
    *(pa.field(name, pa.float64()) for name in GEOMETRY),
    pa.field("rir", pa.string()),
    pa.field("noise", pa.string()),
    pa.field("seed", pa.int64()),
]

METHOD_SETTINGS = pa.schema([(x, pa.float64()) for x in ("keep_room_s", "max_attenuation_db")])
"""These columns say how a row's method was set, in a job with several methods or any setting."""

FAILURES = pa.schema([(name, pa.string()) for name in ("id", "source", "stage", "reason")])
RIRS = pa.schema(
    [
        pa.field("id", pa.string()),
        *(pa.field(name, pa.list_(pa.float32())) for name in ("response", "direct")),
        pa.field("sample_rate", pa.int32()),
        *CONDITIONS,
    ]
)
INDEX = pa.schema([*_KEY_FIELDS, pa.field("path", pa.string()), *AUDIO_PROPERTIES])
"""The table `index` describes the files that `--format wav|flac|same` writes."""


def make_audio_schema(*, reference: bool = False, conditions: bool = False) -> pa.Schema:
    clips = [pa.field(name, AUDIO) for name in _AUDIO_COLUMNS[: 1 + reference]]
    return pa.schema([*_KEY_FIELDS, *clips, *AUDIO_PROPERTIES, *(CONDITIONS if conditions else ())])


def make_scores_schema(scores: list[pa.Field], segmental: list[str], conditions: bool) -> pa.Schema:
    """Give each numeric score a `_gain` column too, and the `segmental` ones `_segments`."""
    return pa.schema(
        [
            *_KEY_FIELDS,
            *scores,
            *(x.with_name(f"{x.name}_gain") for x in scores if x.type != pa.string()),
            pa.field("reason", pa.string()),
            *(pa.field(f"{name}_segments", pa.list_(pa.float64())) for name in segmental),
            _DURATION,
            *(pa.field(name, pa.float64()) for name in ("network_s", "filter_s")),
            *(CONDITIONS if conditions else ()),
        ]
    )


def add_method_settings(schema: pa.Schema) -> pa.Schema:
    """Add the columns of a method's settings, if the table has a row for each method."""
    return pa.schema([*schema, *METHOD_SETTINGS]) if "method" in schema.names else schema


def make_table_schemas(
    tables: dict[str, pa.Schema],
    columns: dict[str, pa.DataType],
    features: dict[str, Any],
    wanted: dict[str, str | None],
) -> tuple[dict[str, pa.Schema], dict[str, str]]:
    """Add the input's own columns to every table, and map their new names to their old ones.

    `wanted` gives some columns other names, or with None leaves them out.
    """
    ours = (name for schema in tables.values() for name in schema.names)
    names = rename_clashing_columns(columns, ours, wanted)
    fields = [pa.field(new, columns[old]) for new, old in names.items()]
    known = {new: x for new, old in names.items() if (x := features.get(old))}
    return {name: add_input_columns(name, x, fields, known) for name, x in tables.items()}, names


def rename_clashing_columns(
    columns: Iterable[str], ours: Iterable[str], wanted: dict[str, str | None]
) -> dict[str, str]:
    """Map new names to old. A user's column that has one of our names gains the prefix `input_`."""
    taken, names = set(ours), {}
    for old in columns:
        if (new := wanted.get(old, old)) is None:
            continue
        while new.lower() in taken:
            new = f"input_{new}"
        taken.add(new.lower())
        names[new] = old
    return names


def add_input_columns(
    table: str, schema: pa.Schema, own: list[pa.Field], own_features: dict[str, Any] | None = None
) -> pa.Schema:
    """Add the input's own columns to a table's schema, and the metadata for Hugging Face."""
    if table == "rirs":
        return schema
    fields = [*schema, *(x for x in own if table in ("audio", "index") or not holds_audio(x))]
    known = own_features or {}
    features = {
        x.name: {"_type": "Audio"} for x in fields if x.name in _AUDIO_COLUMNS and x.type == AUDIO
    }
    features |= {x.name: known[x.name] for x in fields if x.name in known}
    metadata = {"huggingface": json.dumps({"info": {"features": features}})}
    return pa.schema(fields, metadata if features else None)


def read_features(schema: pa.Schema) -> dict[str, Any]:
    """Return the Hugging Face feature of each column that has one in the schema's metadata."""
    try:
        return dict(json.loads(schema.metadata[b"huggingface"])["info"]["features"])
    except (TypeError, KeyError, ValueError):
        return {}


def holds_audio(field: pa.Field) -> bool:
    return bool(pa.types.is_struct(field.type) and field.type.get_field_index("bytes") >= 0)


def make_rirs_schema(microphones: int) -> pa.Schema:
    """Make the schema of `rirs`, in which a microphone array has a row for each microphone."""
    return RIRS if microphones == 1 else RIRS.append(pa.field("microphone", pa.int32()))
