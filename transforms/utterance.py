"""This module defines the element that passes from step to step, and the base class of steps."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import KW_ONLY, dataclass, field, replace
from typing import TYPE_CHECKING, Any, ClassVar

from kpfcp_core.array_types import Samples
from schemas.records import Failure, Item
from transforms.stages import BlockStream, StageError, enter_stage

if TYPE_CHECKING:
    from kpfcp_core.acoustics.rooms import Response
    from kpfcp_core.methods.enhancer import Block
    from kpfcp_core.metrics.meter_set import MeterSet


@dataclass(frozen=True)
class AudioHeader:
    """A header holds a recording's format and length, as its file states them."""

    channels: int
    depth: str
    seconds: float | None
    note: str | None = None
    """The note tells the user of anything unusual in how the file was read."""
    late_notes: dict[str, str | None] = field(default_factory=dict, compare=False)
    """A stream's checks put their findings here, by name, once it has been read."""

    def add_notes(self, *notes: str | None) -> AudioHeader:
        """Return the header with these notes, and with any late ones that have come since."""
        notes += tuple(x for x in self.late_notes.values() if x and x not in (self.note or ""))
        return replace(self, note=". ".join(filter(None, (self.note, *notes))) or None)


@dataclass(frozen=True)
class Simulation:
    """A simulation is described by its room response, and its conditions by column name."""

    response: Response
    conditions: dict[str, Any]


@dataclass(frozen=True)
class AnalysedBlocks:
    """This holds the blocks with their STFT and GTCRN estimate, which every method shares."""

    blocks: Iterable[Block]
    seconds: float


@dataclass(frozen=True)
class Timing:
    """A timing holds the seconds that one method took over an utterance in memory."""

    network_s: float
    filter_s: float


@dataclass(frozen=True)
class Meters:
    """This holds the meters. A streamed output's are complete once it has been written."""

    before: MeterSet
    after: dict[str, MeterSet]
    """The keys are the methods' names."""


@dataclass(frozen=True, eq=False)
class Utterance:
    """An utterance is one recording, with the results of the steps that it has been through.

    Attributes:
        audio: (samples,) or (samples, channels).
        reference: the direct path, shaped like `audio`.
        columns: the simulated conditions, and anything of yours.
        outputs: by method, shaped like `audio`.
        scores: by method, then by the name of the column in `scores/`.
        survey: by the name of the column in `survey/`.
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
    survey: dict[str, Any] = field(default_factory=dict, kw_only=True)

    # The other fields are internal. Each comment names the step that sets the field.
    _: KW_ONLY
    item: Item | None = field(default=None, repr=False)  # the plan, for Load
    header: AudioHeader | None = field(default=None, repr=False)  # Load, then Mix
    stream: BlockStream[Samples] | None = field(default=None, repr=False)  # Load
    """A long recording has this in place of `audio`, and its `outputs` are streams too."""
    simulation: Simulation | None = field(default=None, repr=False)  # Mix
    analysed: AnalysedBlocks | None = field(default=None, repr=False)  # Analyse; Enhance clears it
    timings: dict[str, Timing] = field(default_factory=dict, repr=False)  # Enhance, by method
    meters: Meters | None = field(default=None, repr=False)  # ScoreBeforeAndAfter
    segments: list[dict[str, Any]] = field(default_factory=list, repr=False)  # Segment, as rows


def get_blocks(utterance: Utterance) -> Iterable[Samples]:
    """Return a loaded utterance's audio as blocks, which can be read any number of times."""
    if utterance.stream is not None:
        return utterance.stream
    assert utterance.audio is not None
    return [utterance.audio]


class Step:
    """A step is one stage of a job. It turns a bad input into a failure, and passes those on."""

    stage: ClassVar[str]
    label: ClassVar[str]

    def __call__(self, utterance: Utterance) -> Utterance:
        if utterance.failure:
            return utterance
        try:
            with enter_stage(self.stage):
                return self.apply(utterance)
        except StageError as error:
            failure = make_failure(utterance, error.stage, str(error), missing=error.missing)
            return Utterance(utterance.id, source=utterance.source, failure=failure)

    @property
    def extras(self) -> tuple[str, ...]:
        """Name the extras of this package that a worker needs for the step."""
        return ()

    def warm_up(self) -> None:
        """Load what the step needs, so that a fault in that stops the job and blames no input."""

    def apply(self, utterance: Utterance) -> Utterance:
        raise NotImplementedError


def make_failure(
    subject: Utterance | Item, stage: str, reason: str, *, missing: bool = False
) -> Failure:
    return Failure(
        subject.id, escape_undecodable(subject.source), stage, escape_undecodable(reason), missing
    )


def escape_undecodable(text: str) -> str:
    """Escape the undecodable bytes of a file name, since Parquet strings must be UTF-8."""
    return text if text.isascii() else text.encode(errors="backslashreplace").decode()
