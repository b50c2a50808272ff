"""The Arrow schemas of a dataset's tables."""

from __future__ import annotations

import json
from collections.abc import Iterable
from typing import Any

import pyarrow as pa

TABLES = ("audio", "index", "scores", "rirs", "failures")

# Hugging Face `datasets` sees audio only with exactly these types, in this order.
AUDIO = pa.struct([("bytes", pa.binary()), ("path", pa.string())])

_CLIPS = ("audio", "reference")
_NAMES = [pa.field(name, pa.string()) for name in ("id", "source", "method")]
_DURATION = pa.field("duration_s", pa.float64())
DESCRIPTION = [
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
SEGMENTAL_METRICS = ("pesq", "fwsnr_db")

FAILURES = pa.schema([(name, pa.string()) for name in ("id", "source", "stage", "reason")])
RIRS = pa.schema(
    [
        pa.field("id", pa.string()),
        *(pa.field(name, pa.list_(pa.float32())) for name in ("response", "direct")),
        pa.field("sample_rate", pa.int32()),
        *CONDITIONS,
    ]
)
INDEX = pa.schema([*_NAMES, pa.field("path", pa.string()), *DESCRIPTION])
"""Describes the files of `--format wav|flac`."""


def audio_schema(*, reference: bool = False, conditions: bool = False) -> pa.Schema:
    clips = [pa.field(name, AUDIO) for name in _CLIPS[: 1 + reference]]
    return pa.schema([*_NAMES, *clips, *DESCRIPTION, *(CONDITIONS if conditions else ())])


def scores_schema(metrics: Iterable[str], *, conditions: bool) -> pa.Schema:
    numbers = [f"{name}{suffix}" for suffix in ("", "_gain") for name in metrics]
    return pa.schema(
        [
            *_NAMES,
            *(pa.field(name, pa.float64()) for name in numbers),
            pa.field("reason", pa.string()),
            *(pa.field(f"{name}_segments", pa.list_(pa.float64())) for name in SEGMENTAL_METRICS),
            _DURATION,
            *(pa.field(name, pa.float64()) for name in ("network_s", "filter_s")),
            *(CONDITIONS if conditions else ()),
        ]
    )


def with_columns(
    table: str, schema: pa.Schema, own: list[pa.Field], own_features: dict[str, Any] | None = None
) -> pa.Schema:
    """A table's whole schema: with the input's own columns, and marked for Hugging Face."""
    if table == "rirs":
        return schema
    fields = [*schema, *(x for x in own if table in ("audio", "index") or not holds_audio(x))]
    known = own_features or {}
    features = {x.name: {"_type": "Audio"} for x in fields if x.name in _CLIPS and x.type == AUDIO}
    features |= {x.name: known[x.name] for x in fields if x.name in known}
    metadata = {"huggingface": json.dumps({"info": {"features": features}})}
    return pa.schema(fields, metadata if features else None)


def features_of(schema: pa.Schema) -> dict[str, Any]:
    """What Hugging Face has recorded of each column."""
    try:
        return dict(json.loads(schema.metadata[b"huggingface"])["info"]["features"])
    except (TypeError, KeyError, ValueError):
        return {}


def holds_audio(field: pa.Field) -> bool:
    return bool(pa.types.is_struct(field.type) and field.type.get_field_index("bytes") >= 0)


def rirs_schema(microphones: int) -> pa.Schema:
    """An array has a row for each microphone."""
    return RIRS if microphones == 1 else RIRS.append(pa.field("microphone", pa.int32()))
