"""The element that passes from step to step."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import KW_ONLY, dataclass, field
from typing import TYPE_CHECKING, Any, ClassVar

from kpfcp_core.arrays import Samples
from schemas.records import Failure, Item
from transforms.stages import BlockStream, StageError, in_stage

if TYPE_CHECKING:
    from kpfcp_core.acoustics.rooms import Response
    from kpfcp_core.methods.enhancer import Block
    from kpfcp_core.metrics.meter_set import MeterSet


@dataclass(frozen=True)
class Header:
    """What a recording's file says of it."""

    channels: int
    depth: str
    seconds: float | None
    note: str | None = None
    """What a user should know of how it was read."""


@dataclass(frozen=True)
class Simulated:
    response: Response
    conditions: dict[str, Any]
    """By the name of the column."""


@dataclass(frozen=True)
class Estimated:
    """Holds the blocks with their STFT and GTCRN estimate, which every method shares."""

    blocks: Iterable[Block]
    seconds: float


@dataclass(frozen=True)
class Timing:
    """The seconds that one method took over an utterance held in memory."""

    network_s: float
    filter_s: float


@dataclass(frozen=True)
class Meters:
    """Holds the meters. Those of a streamed output are complete once it has been written."""

    before: MeterSet
    after: dict[str, MeterSet]
    """The keys are the methods' names."""


@dataclass(frozen=True, eq=False)
class Utterance:
    """One recording, and what the steps so far have made of it.

    Attributes:
        audio: (samples,) or (samples, channels).
        reference: the direct path, shaped like `audio`.
        columns: the simulated conditions, and anything of yours.
        outputs: by method, shaped like `audio`.
        scores: by method, then by the name of the column in `scores/`.
        failure: has a `stage` and a `reason`. Later steps pass a failed utterance along.
    """

    id: str
    audio: Samples | None = None
    sample_rate: int = 0
    reference: Samples | None = None
    source: str = ""
    columns: dict[str, Any] = field(default_factory=dict)
    outputs: dict[str, Any] = field(default_factory=dict)
    scores: dict[str, dict[str, Any]] = field(default_factory=dict)
    failure: Failure | None = None

    # The rest is for the project's own steps. Each says which step sets it.
    _: KW_ONLY
    item: Item | None = field(default=None, repr=False)
    """What to load: from the plan."""
    header: Header | None = field(default=None, repr=False)
    """From Load, and from Mix for its mixture."""
    stream: BlockStream[Samples] | None = field(default=None, repr=False)
    """From Load, in place of `audio`, for a long recording. `outputs` are then streams too."""
    simulated: Simulated | None = field(default=None, repr=False)
    """From Mix."""
    estimated: Estimated | None = field(default=None, repr=False)
    """From Estimate. Filter uses it up."""
    timings: dict[str, Timing] = field(default_factory=dict, repr=False)
    """From Filter, by method."""
    meters: Meters | None = field(default=None, repr=False)
    """ScoreInput or ScoreBeforeAndAfter sets this."""


class Step:
    """A stage of a job. Calling it turns a bad input into a failure, and passes failures along."""

    stage: ClassVar[str]
    label: ClassVar[str]

    def __call__(self, utterance: Utterance) -> Utterance:
        if utterance.failure:
            return utterance
        try:
            with in_stage(self.stage):
                return self.apply(utterance)
        except StageError as error:
            failure = failure_of(utterance, error.stage, str(error), missing=error.missing)
            return Utterance(utterance.id, source=utterance.source, failure=failure)

    @property
    def extras(self) -> tuple[str, ...]:
        """The extras of this package that a worker needs for the step."""
        return ()

    def warm_up(self) -> None:
        """Load what the step needs, so that a fault in that stops the job and blames no input."""

    def apply(self, utterance: Utterance) -> Utterance:
        raise NotImplementedError


def failure_of(
    what: Utterance | Item, stage: str, reason: str, *, missing: bool = False
) -> Failure:
    return Failure(what.id, printable(what.source), stage, printable(reason), missing)


def printable(text: str) -> str:
    """A file name need not be UTF-8, but Parquet's strings must."""
    return text if text.isascii() else text.encode(errors="backslashreplace").decode()
