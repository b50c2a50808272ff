"""This step turns clean speech into a reverberant, noisy mixture and its direct path."""

from __future__ import annotations

import functools
import hashlib
import math
from dataclasses import dataclass, field, replace
from typing import Any, Literal

import numpy as np

from kpfcp_core.acoustics.band_extension import extend_band
from kpfcp_core.acoustics.mixing import draw_noise, mix
from kpfcp_core.acoustics.rooms import (
    MAX_DELAY_S,
    Response,
    check_ranges,
    draw_room,
    measured_response,
    simulate_response,
)
from kpfcp_core.array_types import Samples
from kpfcp_core.checks import as_float, check_rate
from kpfcp_core.dsp.resampling import resample
from kpfcp_core.errors import InputError
from kpfcp_core.settings import SAMPLE_RATE, SNR_RANGE_DB, T60_RANGE_S, Range, RoomRanges
from schemas.records import Item
from schemas.tables import GEOMETRY
from transforms.audio.decode import Selection
from transforms.audio.encode import quantise
from transforms.audio.multi_file import open_recording
from transforms.steps.load import IN_MEMORY_S
from transforms.utterance import AudioHeader, Simulation, Step, Utterance

_MAX_ROOM_DRAWS = 5
_LATE_NOTE = (
    f"The room delays the speech by over {1000 * MAX_DELAY_S:g} ms, "
    "which `simulate --sample-rate` would take out"
)
_EXTENDED_NOTE = "The response or noise has a lower rate, so the top of its band was synthesised"


@dataclass(frozen=True)
class Mix(Step):
    """This step simulates a recording. The result depends only on these settings and the id."""

    stage, label = "simulate", "Simulate"

    seed: int = 0
    t60_s: Range = T60_RANGE_S
    snr_db: Range = SNR_RANGE_DB
    rooms: RoomRanges = field(default_factory=RoomRanges)
    rirs: tuple[Item, ...] = ()
    noises: tuple[Item, ...] = ()
    microphones: int = 1
    sample_rate: int | Literal["same"] | None = None
    """This is the mixture's rate. Responses and noise are made to fill its band, and to keep the
    speech in time. None gives 16 kHz, with responses and noise as they are."""
    reference: bool = True
    """The direct path is kept, as the utterance's reference."""

    def __post_init__(self) -> None:
        if self.sample_rate not in (None, "same"):
            check_rate(self.sample_rate)
        if not 0 <= self.seed < 1 << 63:
            raise InputError(f"the seed must be from 0 to 2^63 - 1; got {self.seed}")
        if not 0 < self.t60_s[0] <= self.t60_s[1] < math.inf:
            raise InputError(f"T60 must be positive, shortest first; got {self.t60_s}")
        if not -100 <= self.snr_db[0] <= self.snr_db[1]:
            raise InputError(f"the SNR must be above -100 dB, lowest first; got {self.snr_db}")
        if not self.rirs:
            check_ranges(self.rooms, *self.t60_s)

    def apply(self, utterance: Utterance) -> Utterance:
        id_hash = int.from_bytes(hashlib.sha256(utterance.id.encode()).digest()[:16], "big")
        room_rng, noise_rng = np.random.default_rng([self.seed, id_hash]).spawn(2)
        item = utterance.item or Item("", "")
        own_rate = check_rate(utterance.sample_rate)
        rate = own_rate if self.sample_rate == "same" else int(self.sample_rate or SAMPLE_RATE)
        response, conditions, room_rate = self._draw_response(item.t60_s, rate, room_rng)
        late = max(response.delay - round(MAX_DELAY_S * rate), 0)
        if self.sample_rate:
            response, late = response.advance(late), 0
        snr_db = _draw_value(self.snr_db, item.snr_db, noise_rng)
        noise_item = self.noises[noise_rng.integers(len(self.noises))] if self.noises else None

        audio = as_float(utterance.audio)
        mono = audio if audio.ndim == 1 else audio[:, 0]
        clean = resample(mono, own_rate, rate)
        if not len(clean):
            raise InputError("it holds no samples")
        recording, noise_rate = self._read(noise_item, 1, rate) if noise_item else (None, rate)
        channels = [
            extend_band(draw_noise(len(clean), recording, noise_rng), noise_rate, rate)
            for _ in range(self.microphones)
        ]
        noise = channels[0] if self.microphones == 1 else np.stack(channels, 1)
        if noise_item and not noise.any():
            raise InputError(f"the stretch drawn from the noise {noise_item.source} is silent")
        # Rounded as storage would, so that scores are the same with or without a dataset between.
        depth = "PCM_16" if utterance.header and utterance.header.depth == "PCM_16" else "PCM_24"
        shape = (-1, self.microphones)[: max(audio.ndim, self.microphones)]
        mixture, direct = (
            quantise(x, depth).reshape(shape) for x in mix(clean, response, noise, snr_db)
        )
        conditions |= {
            "t60_measured_s": response.t60_measured_s,
            "snr_db": snr_db,
            "noise": noise_item.id if noise_item else None,
            "seed": self.seed,
        }
        notes = [_LATE_NOTE] * bool(late) + [_EXTENDED_NOTE] * (min(room_rate, noise_rate) < rate)
        header = AudioHeader(self.microphones, depth, len(mixture) / rate)
        return replace(
            utterance,
            audio=mixture,
            reference=direct if self.reference else None,
            sample_rate=rate,
            header=header.add_notes(utterance.header.note if utterance.header else None, *notes),
            simulation=Simulation(response, conditions),
        )

    def _read(self, item: Item, count: int, rate: int) -> tuple[Samples, int]:
        """Read a response or a noise at `rate`, and give the rate to extend its band from."""
        samples, recorded_rate = _read_resampled(item, count, rate)
        return samples[:, 0] if count == 1 else samples, recorded_rate if self.sample_rate else rate

    def _draw_response(
        self, fixed_t60_s: float | None, rate: int, rng: np.random.Generator
    ) -> tuple[Response, dict[str, Any], int]:
        """Return a response, its conditions, and the rate that it was made or measured at."""
        if self.rirs:
            rir = self.rirs[rng.integers(len(self.rirs))]
            full, recorded_rate = self._read(rir, self.microphones, rate)
            return measured_response(full, rate, recorded_rate), {"rir": rir.id}, recorded_rate
        t60_s, draws_left = _draw_value(self.t60_s, fixed_t60_s, rng), _MAX_ROOM_DRAWS
        while True:
            room, draws_left = draw_room(self.rooms, t60_s, rng), draws_left - 1
            try:
                response = simulate_response(room, self.microphones, rate=rate)
            except InputError:  # in a very dry room, T60 can jump past the one asked for
                if not draws_left:
                    raise
                continue
            sizes = (*room.size_m, *room.microphone_m, *room.source_m)
            geometry = dict(zip(GEOMETRY, sizes, strict=True))
            return response, geometry | {"t60_s": t60_s, "distance_m": room.distance_m}, rate


def _draw_value(bounds: Range, fixed: float | None, rng: np.random.Generator) -> float:
    if fixed is not None:
        return fixed
    return float(bounds[0] if bounds[0] == bounds[1] else rng.uniform(*bounds))


def read_mono(item: Item) -> Samples:
    """Read the first channel of a room response or a noise, at 16 kHz."""
    return read_channels(item, 1)[:, 0]


def read_channels(item: Item, count: int) -> Samples:
    """Read the first `count` channels of an item, as (samples, count) at 16 kHz."""
    return _read_resampled(item, count, SAMPLE_RATE)[0]


@functools.lru_cache(maxsize=4)
def _read_resampled(item: Item, count: int, rate: int) -> tuple[Samples, int]:
    """Return the first `count` channels of an item at `rate`, and the item's own rate."""
    selection = Selection(item.start_s, item.duration_s, 0 if count == 1 else None)
    try:
        with open_recording(item.source, item.microphones, selection) as clip:
            if (channels := clip.channels) < count:
                raise InputError(f"{count} microphones need as many channels; it has {channels}")
            samples = resample(clip.read(IN_MEMORY_S)[:, :count], clip.rate, rate)
        if not samples.any(axis=0).all():
            raise InputError("it is silent")
    except InputError as error:
        raise InputError(f"{item.source}: {error}") from error
    return samples, clip.rate
