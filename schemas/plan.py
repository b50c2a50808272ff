"""This module defines `_work/plan.json`, from which the tasks of a job array work."""

from __future__ import annotations

import json
from dataclasses import dataclass
from typing import Any

PLAN_FORMAT_VERSION = 1
PLAN_FILE = "_work/plan.json"
PLAN_FOLDER = "_work/plan"
"""This holds the files that a plan's steps carry. Removing it withdraws the plan."""


@dataclass(frozen=True)
class SavedPlan:
    """A saved plan holds the shards that were pending, and the steps to take them through."""

    id: str
    """This is random, so that a task can tell its plan from a later one."""
    package_version: str
    source_sha256: str
    """This covers kpfcp's Python source, whose classes `chain` names."""
    run_sha256: str
    """This covers `_run.json`."""
    shards: dict[str, dict[str, Any]]
    """Each shard has the `count`, `cost_s` and `ids` of the items to do. Null `ids` mean all."""
    sample_inputs: list[str]
    """A task checks that it can reach these before it begins."""
    chain: Any
    format_version: int = PLAN_FORMAT_VERSION

    def to_bytes(self) -> bytes:
        return json.dumps(vars(self), allow_nan=False).encode() + b"\n"

    @classmethod
    def from_bytes(cls, data: bytes) -> SavedPlan:
        """Parse the file, and raise ValueError unless it is a plan in a known format."""
        stored = json.loads(data)
        if not isinstance(stored, dict) or "format_version" not in stored:
            raise ValueError("kpfcp did not write it")
        if stored["format_version"] != PLAN_FORMAT_VERSION:
            raise ValueError(f"format version {stored['format_version']} needs a newer kpfcp")
        try:
            return cls(**{name: stored[name] for name in cls.__dataclass_fields__})
        except KeyError as error:
            raise ValueError(f"it has no {error}") from error
