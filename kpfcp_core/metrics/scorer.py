"""What a scorer declares: its columns, what it needs, and the meter that computes its values."""

import enum
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple

from kpfcp_core import extras
from kpfcp_core.array_types import Samples


@dataclass(frozen=True)
class Column:
    """Declares one value that a scorer gives, and how tables and reports show it."""

    name: str
    title: str
    unit: str = ""
    better: Literal["higher", "lower"] | None = "higher"
    digits: int = 2
    type: type = float
    """The type is float, int or str. Reports show only numbers."""
    segmental: bool = False
    """If true, `evaluate --segmental` also gives it for each second."""
    minor: bool = False
    """If true, it is left out of the few lines that are printed for a single file."""

    @property
    def label(self) -> str:
        return f"{self.title} ({self.unit})" if self.unit else self.title

    def format(self, value: Any, *, unit: bool = True) -> str:
        if isinstance(value, str):
            return value
        if value is None or math.isnan(value):
            return "-"
        return f"{value:.{self.digits}f} {self.unit if unit else ''}".strip()


class Need(enum.Flag):
    """Says what a scorer needs in its `Context`, and so which table holds its columns.

    With REFERENCE they go in `scores`. Otherwise they go in `quality`, twice (before and after),
    or with INPUT, once. With TRANSCRIPT they are null for an input that has none.
    """

    NOTHING = 0
    REFERENCE = enum.auto()
    INPUT = enum.auto()
    TRANSCRIPT = enum.auto()


class Chunk(NamedTuple):
    """A chunk is 24 s of a recording. The last one may have any length up to 36 s."""

    audio: Samples
    """The shape is (samples, channels), at the recording's rate."""
    channels_16k: Samples
    """The shape is (channels, samples), at 16 kHz."""
    loudest_16k: Samples
    """Speech is measured on one channel, since a mean would hide noise and can cancel speech."""


@dataclass(frozen=True)
class Context:
    """Holds what a meter may know when it is read, besides the chunks that it was given."""

    reference: Any = None
    estimate: Any = None
    """With a reference, the recording comes whole in this field, and not in chunks."""
    input_meters: Mapping[str, Any] = field(default_factory=dict)
    """For a method's output, these meters have measured its input. The keys are scorers' names."""
    transcript: str | None = None
    gain_db: float = 0.0
    written_rate: float = math.inf
    """An output is measured before it is written with this gain and at this sample rate."""


class Meter:
    """Computes one scorer's values for one recording, which need never be in memory as a whole."""

    def __init__(self, rate: int) -> None:
        self.rate = rate

    def follow(self, input_meter: Any) -> None:
        """An output's meter is first shown the one that has measured the whole input."""

    def add(self, chunk: Chunk) -> None:
        """Take in the next chunk of the recording."""

    def read(self, column: str, context: Context) -> Any:
        """Return the value of a column, or raise `InputError` with the reason why it has none."""
        raise NotImplementedError


@dataclass(frozen=True)
class Scorer:
    """Declares a score. Once it is in `SCORERS`, the tables' schemas and the report follow."""

    columns: tuple[Column, ...]
    make_meter: Callable[[int], Meter]
    """This is called with the sample rate, once for each recording."""
    needs: Need = Need.NOTHING
    extra: str | None = None
    """A new dataset leaves the scorer out unless this extra of the package is installed."""
    warm_up: Callable[[], object] | None = None
    """A worker calls this first, so that a broken library or model stops the job."""
    in_survey: bool = False
    """If true, it is fast enough for `kpfcp survey` too."""

    def __post_init__(self) -> None:
        if Need.REFERENCE | Need.INPUT in self.needs:
            raise ValueError("a scorer cannot need both a reference and the input")

    @property
    def is_installed(self) -> bool:
        return all(map(extras.is_installed, extras.list_packages(self.extra)))


Scorers = dict[str, Scorer]


def list_columns(scorers: Scorers) -> list[Column]:
    return [column for scorer in scorers.values() for column in scorer.columns]
