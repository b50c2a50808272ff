"""`_run.json`: what made a dataset."""

from __future__ import annotations

import json
from dataclasses import asdict, dataclass
from typing import Any

FORMAT_VERSION = 2
RUN_FILE = "_run.json"


@dataclass(frozen=True)
class Run:
    job: str
    settings: dict[str, Any]
    """Everything that decides a row."""
    weights_sha256: str | None
    columns: dict[str, str]
    """The input's own columns, and their Arrow types."""
    package_version: str
    format_version: int = FORMAT_VERSION
    layout_columns: list[str] | None = None
    """Those of `columns` that a corpus's layout gave. None if it was begun in format 1."""

    def to_bytes(self) -> bytes:
        return json.dumps(asdict(self), indent=2).encode() + b"\n"

    @classmethod
    def from_bytes(cls, data: bytes) -> Run:
        """Raises ValueError for anything but a run in a known format."""
        found = json.loads(data)
        if not isinstance(found, dict) or "format_version" not in found:
            raise ValueError("kpfcp did not write it")
        if found["format_version"] not in range(1, FORMAT_VERSION + 1):
            raise ValueError(f"format version {found['format_version']} needs a newer kpfcp")
        found.setdefault("layout_columns", None)
        try:
            return cls(**{name: found[name] for name in cls.__dataclass_fields__})
        except KeyError as error:
            raise ValueError(f"it has no {error}") from error

    def flat(self) -> dict[str, Any]:
        """What two runs into one folder must agree on, as JSON would store it, by dotted name."""
        pending = json.loads(json.dumps(self.settings))
        flat: dict[str, Any] = {"job": self.job, "weights": self.weights_sha256}
        flat |= {"keep_room_s": 0.0, "array": False}  # format 1 had neither
        while pending:
            name, value = pending.popitem()
            if isinstance(value, dict):
                pending |= {f"{name}.{key}": inner for key, inner in value.items()}
            else:
                flat[name] = value
        return flat
