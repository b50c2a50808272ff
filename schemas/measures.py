"""The Arrow schemas of the tables that need no reference: `survey` and `quality`."""

from __future__ import annotations

import pyarrow as pa

MEASURE_TABLES = ("survey", "quality")
SURVEYED = (
    "est_t60_s",
    "est_c50_db",
    "est_snr_db",
    "speech_share",
    "loudness_lufs",
    "clipped_share",
    "bandwidth_hz",
)
COMPARED = (*SURVEYED, "srmr", "dnsmos", "dnsmos_speech", "dnsmos_background")
"""`quality` has each of these twice, with `_before` and with `_after`."""

SURVEY = pa.schema(
    [
        *(pa.field(name, pa.string()) for name in ("id", "source")),
        *(pa.field(name, pa.float64()) for name in SURVEYED),
        pa.field("reason", pa.string()),
        pa.field("duration_s", pa.float64()),
        *(pa.field(name, pa.int32()) for name in ("sample_rate", "channels")),
    ]
)
QUALITY = pa.schema(
    [
        *(pa.field(name, pa.string()) for name in ("id", "source", "method")),
        *(pa.field(f"{x}_{when}", pa.float64()) for x in COMPARED for when in ("before", "after")),
        pa.field("speech_lost_db", pa.float64()),
        pa.field("reason", pa.string()),
        pa.field("duration_s", pa.float64()),
    ]
)
