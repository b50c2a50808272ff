"""Settings and their defaults. This module imports nothing heavy, so `--help` can read it."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass, field
from numbers import Integral, Real
from typing import TypeAlias

from kpfcp_core.errors import InputError

SAMPLE_RATE = 16_000
"""The networks and filters run at this rate."""

MIN_RATE, MAX_RATE = 4_000, 384_000
MAX_CHANNELS = 64
MAX_TAPS = 4096
MAX_INVERSE = 1e12
"""This caps the filters' inverse covariance, which digital silence would grow without end."""

MAX_KEEP_ROOM_S = 0.5
KEEP_ROOM_S = 0.3
"""By default, the methods that can keep a room leave one with this decay time."""

BACKENDS = ("native", "torch")
T60_RANGE_S = (0.3, 0.8)
SNR_RANGE_DB = (20.0, 30.0)

Point: TypeAlias = tuple[float, float, float]
Range: TypeAlias = tuple[float, float]


@dataclass(frozen=True)
class RoomRanges:
    """Simulated rooms are drawn from these ranges. The defaults are the paper's."""

    smallest_m: Point = (5.0, 5.0, 3.0)
    largest_m: Point = (10.0, 10.0, 4.0)
    height_m: Range = (1.0, 2.0)
    distance_m: Range = (0.5, 2.0)

    def __post_init__(self) -> None:
        sides = zip(self.smallest_m, self.largest_m, strict=True)
        named = [("room size", side) for side in sides]
        named += [("microphone height", self.height_m), ("distance", self.distance_m)]
        for name, (low, high) in named:
            if not 0 < low <= high < math.inf:
                raise InputError(f"{name} must be positive, smallest first; got {low:g}:{high:g}")


@dataclass(frozen=True)
class RangeOrList:
    """A range to draw from or, if `each` is given, one mixture for each of those values."""

    span: Range
    each: tuple[float, ...] = ()

    @classmethod
    def listed(cls, *values: float) -> RangeOrList:
        unique = tuple(dict.fromkeys(values))
        return cls((min(unique), max(unique)), unique if len(unique) > 1 else ())

    def __str__(self) -> str:
        if self.each or self.span[0] == self.span[1]:
            return ",".join(f"{value:g}" for value in self.each or self.span[:1])
        return "{:g}:{:g}".format(*self.span)


@dataclass(frozen=True)
class SimulationOptions:
    """The rooms and the noise that clean speech is put in."""

    t60_s: RangeOrList = RangeOrList(T60_RANGE_S)
    snr_db: RangeOrList = RangeOrList(SNR_RANGE_DB)
    seed: int = 0
    takes: int = 1
    rooms: RoomRanges = field(default_factory=RoomRanges)
    rirs: str | None = None
    noise: str | None = None
    keep_rirs: bool = False
    microphones: int = 1


@dataclass(frozen=True)
class Drying:
    """Says how dry the output is, and whether the channels are an array. None is the default."""

    keep_room_s: float | None = None
    max_attenuation_db: float | None = None
    array: bool = False

    def __post_init__(self) -> None:
        ranges = [
            ("keep_room_s", MAX_KEEP_ROOM_S, f"from 0 to {MAX_KEEP_ROOM_S} s"),
            ("max_attenuation_db", math.inf, "0 dB or more"),
        ]
        for name, maximum, allowed in ranges:
            if (value := getattr(self, name)) is None:
                continue
            if (
                isinstance(value, bool)
                or not isinstance(value, Real)
                or not 0 <= float(value) <= maximum
            ):
                raise InputError(f"{name} must be {allowed}; got {value!r}")
            object.__setattr__(self, name, float(value))

    @property
    def limit_db(self) -> float:
        return math.inf if self.max_attenuation_db is None else self.max_attenuation_db


@dataclass(frozen=True)
class FilterSettings:
    """Settings of the methods `kpfcp`, `fcp` and `fcp-offline`. The defaults are the paper's.

    The plain filters have `k1 * k2` taps, and `fcp` uses the first forgetting factor.
    """

    k1: int = 9
    k2: int = 9
    order: int = 4
    forgetting: float | tuple[float, float] = 0.95
    weight_floor: float = 0.01
    initial_inverse: float = 1.0

    def __post_init__(self) -> None:
        for name in ("k1", "k2", "order"):
            value = getattr(self, name)
            if not isinstance(value, Integral) or value < 1:
                raise InputError(f"{name} must be a whole number from 1 up; got {value!r}")
        if self.taps > MAX_TAPS:
            raise InputError(f"a filter has at maximum {MAX_TAPS} taps; got {self.taps}")
        if len(self.factors) != 2 or not all(0 < factor <= 1 for factor in self.factors):
            raise InputError(f"forgetting must be one or two numbers in (0, 1]; got {self.factors}")
        if not 0 <= self.weight_floor < math.inf:
            raise InputError(f"weight_floor must not be negative; got {self.weight_floor}")
        if not 0 < self.initial_inverse <= MAX_INVERSE:
            raise InputError(f"initial_inverse must be in (0, 1e12]; got {self.initial_inverse}")

    @property
    def taps(self) -> int:
        return self.k1 * self.k2

    @property
    def factors(self) -> tuple[float, ...]:
        """Return the two forgetting factors, even if one was given for both."""
        given = self.forgetting
        return tuple(map(float, given)) if isinstance(given, Iterable) else (float(given),) * 2

    def check_order(self) -> None:
        if self.order > min(self.k1, self.k2):
            raise InputError(f"the order P = {self.order} exceeds k1 = {self.k1} or k2 = {self.k2}")
