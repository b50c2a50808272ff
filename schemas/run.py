"""This module defines `_run.json`, which records how a dataset was made."""

from __future__ import annotations

import json
from dataclasses import asdict, dataclass
from typing import Any

FORMAT_VERSION = 3
RUN_FILE = "_run.json"


@dataclass(frozen=True)
class Run:
    """A run holds the job, settings, weights and versions that made a dataset."""

    job: str
    settings: dict[str, Any]
    """These are all the settings that affect a row."""
    weights_sha256: str | None
    columns: dict[str, str]
    """This maps the input's own columns to their Arrow types."""
    package_version: str
    format_version: int = FORMAT_VERSION
    layout_columns: list[str] | None = None
    """These `columns` came from a corpus's layout. It is None for a dataset begun in format 1."""

    def to_bytes(self) -> bytes:
        return json.dumps(asdict(self), indent=2).encode() + b"\n"

    @classmethod
    def from_bytes(cls, data: bytes) -> Run:
        """Parse `_run.json`, and raise ValueError unless it is a run in a known format."""
        stored = json.loads(data)
        if not isinstance(stored, dict) or "format_version" not in stored:
            raise ValueError("kpfcp did not write it")
        if stored["format_version"] not in range(1, FORMAT_VERSION + 1):
            raise ValueError(f"format version {stored['format_version']} needs a newer kpfcp")
        stored.setdefault("layout_columns", None)
        try:
            return cls(**{name: stored[name] for name in cls.__dataclass_fields__})
        except KeyError as error:
            raise ValueError(f"it has no {error}") from error

    def flatten_settings(self) -> dict[str, Any]:
        """Return what two runs into one folder must agree on, as JSON values by dotted name."""
        pending = json.loads(json.dumps(self.settings))
        flat: dict[str, Any] = {"job": self.job, "weights": self.weights_sha256}
        flat |= {"keep_room_s": 0.0, "array": False}  # format 1 had neither
        while pending:
            name, value = pending.popitem()
            if isinstance(value, dict):
                pending |= {f"{name}.{key}": nested for key, nested in value.items()}
            else:
                flat[name] = value
        return flat
