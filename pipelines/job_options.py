"""Holds the commands' options and defaults. It imports nothing heavy, so `--help` is quick."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

from kpfcp_core.methods.registry import INPUT_METHOD
from kpfcp_core.settings import (
    BACKENDS,
    Drying,
    FilterSettings,
)

FORMATS = ("parquet", "wav", "flac")
SAME = "same"
"""This `--format` keeps each input file's own format."""
WRITTEN_LAYOUTS = ("kaldi", "lhotse", "nemo", "ljspeech", "audiofolder", "webdataset")
PAPER_METHODS = (INPUT_METHOD, "fcp", "kpfcp:3", "kpfcp:4", "kpfcp:5")
EVALUATED_METHODS = (INPUT_METHOD, "gtcrn", "kpfcp", "default")


class JobError(Exception):
    """The job could not finish. What it had finished is kept."""


@dataclass(frozen=True)
class JobOptions:
    """How and where a job runs. None of it changes a row."""

    output: str
    workers: int | None = None
    overwrite: bool = False
    retry_failed: bool = False
    shard_minutes: float = 180.0
    shared_filesystem: bool = False
    verbose: bool = False
    beam_args: tuple[str, ...] = ()
    dry_run: bool = False
    prune: bool = False
    plan_only: bool = False


@dataclass(frozen=True)
class ScoreOptions:
    """What the table `quality` holds besides the built-in scores."""

    asr: str | None = None
    language: str | None = None
    scorers: tuple[str, ...] = ()
    sample: float | None = None
    """Only this share of the inputs is scored."""


@dataclass(frozen=True)
class ModelOptions:
    """Which weights and filter settings to use, what runs them, and how dry the output is."""

    weights: str | None = None
    settings: FilterSettings = field(default_factory=FilterSettings)
    backend: str = BACKENDS[0]
    device: str = "cpu"
    drying: Drying = field(default_factory=Drying)
    estimator: str | None = None

    def for_array(self, array: bool) -> ModelOptions:
        return replace(self, drying=replace(self.drying, array=array))
