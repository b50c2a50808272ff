"""Room impulse responses, simulated or measured, each with its direct path."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from kpfcp_core.acoustics.band_extension import extend_band
from kpfcp_core.array_types import Samples
from kpfcp_core.errors import InputError
from kpfcp_core.settings import SAMPLE_RATE, Point, RoomRanges

T60_TOLERANCE = 0.03
_DIRECT_S = 0.0025
MAX_DELAY_S = 0.02
ARRAY_DIAMETER_M = 0.1
_WALL_MARGIN_M = 0.2
_SOURCE_RISE_M = 0.3
SPEED_OF_SOUND = 343.0
_MAX_ABSORPTION = 0.95
_MAX_ORDER = 250  # 21 million images, about 3 GB


@dataclass(frozen=True)
class Room:
    """A shoebox with one source and one microphone."""

    size_m: Point
    microphone_m: Point
    source_m: Point
    t60_s: float

    @property
    def distance_m(self) -> float:
        return math.dist(self.microphone_m, self.source_m)


@dataclass(frozen=True)
class Response:
    """An impulse response, and the part of it that is the direct path.

    They are at 16 kHz, unless another rate was asked for. An array's are (samples, microphones).
    """

    full: Samples
    direct: Samples
    t60_measured_s: float

    @property
    def delay(self) -> int:
        """Count the samples before the direct sound peaks at the nearest microphone."""
        return int(np.min(np.abs(self.direct).argmax(axis=0)))

    def advance(self, samples: int) -> Response:
        """Return the response without its first samples."""
        return replace(self, full=self.full[samples:], direct=self.direct[samples:])

    def long_direct(self) -> Samples:
        """Return one microphone's direct path, padded to the length of `full`."""
        return np.pad(self.direct, (0, max(len(self.full) - len(self.direct), 0)))[: len(self.full)]


def check_ranges(ranges: RoomRanges, shortest_t60_s: float, longest_t60_s: float) -> None:
    """Refuse ranges from which an impossible room could be drawn."""
    smallest, largest = ranges.smallest_m, ranges.largest_m
    if ranges.height_m[0] < _WALL_MARGIN_M or ranges.height_m[1] > smallest[2] - _WALL_MARGIN_M:
        raise InputError(
            f"a microphone {ranges.height_m[0]:g} to {ranges.height_m[1]:g} m high does not fit "
            f"a room {smallest[2]:g} m high, {_WALL_MARGIN_M} m from floor and ceiling"
        )
    reach = min(smallest[:2]) / 2 - _WALL_MARGIN_M
    if ranges.distance_m[1] > reach:
        raise InputError(
            f"a source {ranges.distance_m[1]:g} m from the centre does not fit a room of "
            f"{_format_size(smallest)}: use a larger room, or at most {max(reach, 0):g} m"
        )
    driest = _sabine_s(largest) / _MAX_ABSORPTION
    if shortest_t60_s < driest:
        raise InputError(
            f"a room of {_format_size(largest)} cannot have T60 = {shortest_t60_s:g} s: "
            "its walls would have to absorb everything. "
            f"Use a smaller room, or at least {driest + 0.005:.2f} s"
        )
    if _reflection_order(smallest, longest_t60_s) > _MAX_ORDER:
        raise InputError(
            f"T60 = {longest_t60_s:g} s in a room of {_format_size(smallest)} needs more than "
            f"{_MAX_ORDER} orders of reflection: use a larger room, or a shorter T60"
        )


def draw_room(ranges: RoomRanges, t60_s: float, rng: np.random.Generator) -> Room:
    """Draw a geometry: the microphone at the centre, the source at any azimuth around it."""
    length, width, height = (float(x) for x in rng.uniform(ranges.smallest_m, ranges.largest_m))
    microphone = (length / 2, width / 2, float(rng.uniform(*ranges.height_m)))
    distance = float(rng.uniform(*ranges.distance_m))
    rise = min(_SOURCE_RISE_M, distance / 2) * rng.uniform(-1, 1)
    level = float(np.clip(microphone[2] + rise, _WALL_MARGIN_M, height - _WALL_MARGIN_M))
    across = math.sqrt(distance**2 - (level - microphone[2]) ** 2)
    azimuth = rng.uniform(0, 2 * math.pi)
    x, y = microphone[0] + across * math.cos(azimuth), microphone[1] + across * math.sin(azimuth)
    return Room((length, width, height), microphone, (x, y, level), t60_s)


def simulate_response(
    room: Room, microphones: int = 1, *, tolerance: float = T60_TOLERANCE, rate: int = SAMPLE_RATE
) -> Response:
    """Run the image method, adjusting the walls until the measured T60 is the one asked for.

    Sabine's formula alone misses it widely: a shoebox's field is not diffuse. Several
    microphones lie on a level circle around the room's one, and share its walls.
    """
    order, centre = _reflection_order(room.size_m, room.t60_s), [room.microphone_m]
    response = _image_method(room, order, centre, rate)
    # T60 is nearly inversely proportional to the decay per reflection, -ln(1 - absorption).
    decay = 1.35 * _sabine_s(room.size_m) / room.t60_s
    too_live, too_dead = 0.0, math.inf
    for _ in range(16):
        full = response(decay)[:, 0]
        measured = measure_t60(full, rate)
        if abs(measured / room.t60_s - 1) <= tolerance:
            if microphones == 1:
                return Response(full, _image_method(room, 0, centre, rate)(decay)[:, 0], measured)
            circle = _circle(room.microphone_m, microphones)
            full, direct = (_image_method(room, n, circle, rate)(decay) for n in (order, 0))
            return Response(full, direct, measured)
        too_live, too_dead = (decay, too_dead) if measured > room.t60_s else (too_live, decay)
        decay *= measured / room.t60_s
        if not too_live < decay < too_dead:
            decay = (too_live + too_dead) / 2
    raise InputError(
        f"no walls give T60 = {room.t60_s:g} s in a room of {_format_size(room.size_m)}"
    )


def measured_response(
    full: Samples, rate: int = SAMPLE_RATE, recorded_rate: int | None = None
) -> Response:
    """Take the 2.5 ms on each side of the first strong peak as the direct path.

    If `full` was resampled from a lower `recorded_rate`, its band is extended to that of `rate`.
    """
    if full.ndim == 2:
        each = [measured_response(channel, rate, recorded_rate) for channel in full.T]
        full = np.stack([x.full for x in each], 1)
        return Response(full, _stack_padded([x.direct for x in each]), each[0].t60_measured_s)
    magnitude = np.abs(full)
    if not magnitude.any():
        raise InputError("the impulse response is silent")
    onset = int(np.argmax(magnitude >= 0.4 * magnitude.max()))
    peak = onset + int(np.argmax(magnitude[onset : onset + rate // 1000]))
    t60_s, reach = measure_t60(full, rate), round(_DIRECT_S * rate)
    full = extend_band(full, recorded_rate or rate, rate, peak)
    direct = full[: peak + reach + 1].copy()
    direct[: max(peak - reach, 0)] = 0
    return Response(full, direct, t60_s)


def kept_room(room: Response, keep_room_s: float, rate: int = SAMPLE_RATE) -> Samples:
    """Return the direct path, with the rest of the response faded by 60 dB every `keep_room_s`."""
    if not keep_room_s:
        return room.direct
    direct = room.long_direct()
    after_s = (np.arange(len(direct)) - np.abs(direct).argmax()) / rate - _DIRECT_S
    fade = 10 ** (-3 * np.maximum(after_s, 0) / keep_room_s)
    return (direct + (room.full - direct) * fade)[fade > 1e-4].astype(np.float32)


def measure_t60(response: Samples, rate: int = SAMPLE_RATE) -> float:
    """Measure T60 in seconds, extrapolated from 30 dB of Schroeder's decay curve (T30)."""
    from pyroomacoustics.experimental import measure_rt60

    if np.count_nonzero(response) < 3:
        return 0.0
    return float(measure_rt60(response.astype(np.float64), fs=rate, decay_db=30))


def _circle(centre: Point, count: int) -> list[Point]:
    (x, y, z), radius = centre, ARRAY_DIAMETER_M / 2
    angles = (2 * math.pi * k / count for k in range(count))
    return [(x + radius * math.cos(angle), y + radius * math.sin(angle), z) for angle in angles]


def _image_method(
    room: Room, order: int, positions: list[Point], rate: int
) -> Callable[[float], Samples]:
    """Find the image sources once. Return a function from the walls' decay to the responses."""
    import pyroomacoustics as pra

    pra.constants.set("num_threads", 1)  # more threads would change the order of the sums
    box = pra.ShoeBox(list(room.size_m), fs=rate, max_order=order)
    box.add_source(list(room.source_m))
    box.add_microphone_array(np.transpose(positions))
    box.image_source_model()
    images, length = box.sources[0], round((1.2 * room.t60_s + 0.05) * rate)

    def response(decay: float) -> Samples:
        images.damping[:] = np.exp(-decay / 2 * np.arange(order + 1))[images.orders]
        box.compute_rir()
        return _stack_padded([np.asarray(each[0][:length], np.float32) for each in box.rir])

    return response


def _stack_padded(responses: Sequence[Samples]) -> Samples:
    length = max(len(response) for response in responses)
    return np.stack([np.pad(response, (0, length - len(response))) for response in responses], 1)


def _sabine_s(size_m: Point) -> float:
    """Return Sabine's T60 for walls that absorb everything."""
    x, y, z = size_m
    return 24 * math.log(10) / SPEED_OF_SOUND * x * y * z / (2 * (x * y + y * z + z * x))


def _reflection_order(size_m: Point, t60_s: float) -> int:
    """Count the reflections that fill the first 45 dB of the decay in every direction."""
    return math.ceil(0.75 * SPEED_OF_SOUND * t60_s * math.sqrt(sum(x**-2 for x in size_m)))


def _format_size(size_m: Point) -> str:
    return "x".join(f"{side:g}" for side in size_m) + " m"
