"""BandNet's augmentation: scenes like real recordings, whose targets keep some of their room."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.signal import fftconvolve, oaconvolve

from kpfcp_core.acoustics import appliances, colouring, noises
from kpfcp_core.acoustics.rooms import Response, kept_room
from kpfcp_core.acoustics.varied_arrays import draw_positions, spatialise
from kpfcp_core.acoustics.varied_rooms import draw_statistical_room, vary_room
from kpfcp_core.array_types import Samples
from kpfcp_core.settings import MAX_KEEP_ROOM_S, SAMPLE_RATE, SNR_RANGE_DB
from kpfcp_core.training.data.mixtures import NO_ROOM, pick
from kpfcp_core.training.data.voices import Voices, turn_down_lead_in

_PAPER_SHARE = 0.18
_DRY_SHARE = 0.12
_MEASURED_SHARE, _SHOEBOX_SHARE = 0.42, 0.1
_DIRECT_TARGET_SHARE = 0.35
_PAUSE_SHARE, _HARD_PAUSE_SHARE = 0.35, 0.45
_SECOND_TALKER_SHARE = 0.1
_QUIET_SHARE = 0.07
_PLAIN_ARRAY_SHARE = 0.45
"""This share of the arrays is in a shoebox room with white noise."""
_MICROPHONE_SHARE, _CLIPPED_SHARE, _CODED_SHARE = 0.7, 0.03, 0.05
_NOISES = {  # the share of scenes that have each, and the range of its SNR in dB
    "air": (0.7, 6, 38),
    "recorded": (0.55, 5, 26),
    "babble": (0.16, 6, 24),
    "music": (0.09, 8, 26),
    "clatter": (0.15, 10, 30),
    "crackle": (0.2, 8, 28),
    "rustle": (0.12, 10, 30),
    "calls": (0.08, 8, 28),
    "rumble": (0.25, 0, 25),
    "hum": (0.1, 12, 35),
}
_APPLIANCES = {"motor": (0.22, 4, 28), "water": (0.08, 6, 28)}
"""Only hard scenes have these noises, and the shares that follow."""
_LOUD_SHARE, _LOUD_SNR_DB = 0.2, (-4, 6)
_LOUD_KINDS = {"recorded": 0.42, "babble": 0.25, "motor": 0.18, "air": 0.1, "water": 0.05}
_LOUD_AND_DRY_SHARE = 0.45
_NO_SPEECH_SHARE = 0.02
_FAST_NOISE_SHARE = 0.25
_UNTOUCHED_SHARE = 0.05
_CUT_SHARE, _FADED_SHARE = 0.6, 0.55
_REVERBERANT_SHARES = {
    "motor": 0.7,
    "water": 0.7,
    "babble": 1,
    "music": 1,
    "clatter": 0.6,
    "recorded": 0.3,
    "crackle": 0.3,
    "rustle": 0.5,
    "calls": 0.5,
}
"""The share of each noise that reverberates as the speech does."""


@dataclass(frozen=True)
class Scene:
    """One training example, as waveforms."""

    mixture: Samples
    """For an array this is (samples, microphones), and the target is the first microphone's."""
    target: Samples
    keep_room_s: float


@dataclass(frozen=True)
class Scenes:
    """Draws scenes from speech, simulated and measured rooms, and recorded noise."""

    voices: Voices
    bank: Sequence[Response]
    measured_rooms: Sequence[Response]
    recorded_noises: Sequence[Samples]
    wide: bool = True
    """False for the paper's rooms and white noise alone."""
    array_share: float = 0.0
    hard: bool = False
    """Whether to add appliances, noise as loud as the speech, long pauses and faint talkers."""

    def draw(self, length: int, rng: np.random.Generator, keep_s: float | None = None) -> Scene:
        """Draw a scene of `length` samples. The room to keep is drawn too, unless it is given."""
        if not self.hard:
            return self._mix(length, rng, keep_s)
        # As mixed, speech fades in and noise does not. A causal network learns that cue, and then
        # keeps any noise that fades in. So cut into both alike, and fade both alike.
        cut = length // 20 if rng.random() < _CUT_SHARE else 0
        scene = self._mix(cut + length, rng, keep_s)
        gain = colouring.draw_opening(length, rng) if rng.random() < _FADED_SHARE else 1
        mixture, target = ((x[cut:].T * gain).T for x in (scene.mixture, scene.target))
        return Scene(mixture, turn_down_lead_in(target), scene.keep_room_s)

    def _mix(self, length: int, rng: np.random.Generator, keep_s: float | None) -> Scene:
        index = self.voices.pick(rng)
        mixture, direct = self.voices.load(index)
        if direct is not None:  # a ready-made pair, whose room is not known
            start = rng.integers(max(len(mixture) - length, 0) + 1)
            return Scene(np.resize(mixture[start:], length), np.resize(direct[start:], length), 0)
        as_the_paper = not self.wide or rng.random() < _PAPER_SHARE
        if keep_s is None:
            to_direct = rng.random() < (0.85 if as_the_paper else _DIRECT_TARGET_SHARE)
            keep_s = 0 if to_direct else rng.triangular(0, 0.25, 1.2 * MAX_KEEP_ROOM_S)
            keep_s = min(keep_s, MAX_KEEP_ROOM_S)
        if self.array_share and rng.random() < self.array_share:
            return Scene(*self._mix_array(index, length, keep_s, rng), keep_s)
        if self.hard and not as_the_paper and rng.random() < _UNTOUCHED_SHARE:
            # Other scenes filter out the studio's rumble, so the network would never meet it.
            speech = self.voices.draw_speech(index, length, rng)
            return Scene(speech, speech, keep_s)
        if as_the_paper:
            wet, target = _reverberate(
                self.voices.draw_speech(index, length, rng), pick(self.bank, rng), keep_s
            )
            white = rng.standard_normal(length, np.float32)
            return Scene(
                wet + _scale_to_snr(white, wet, rng.uniform(*SNR_RANGE_DB)), target, keep_s
            )
        return Scene(*self._mix_recording(index, length, keep_s, rng), keep_s)

    def _mix_recording(
        self, index: int, length: int, keep_s: float, rng: np.random.Generator
    ) -> tuple[Samples, Samples]:
        loud = self.hard and rng.random() < _LOUD_SHARE
        dry = rng.random() < (_LOUD_AND_DRY_SHARE if loud else _DRY_SHARE)
        room = NO_ROOM if dry else self._draw_room(rng)
        pair = np.stack(_reverberate(self._draw_speech(index, length, rng), room, keep_s))
        if rng.random() < _SECOND_TALKER_SHARE:
            speech = self.voices.draw_augmented_speech(self.voices.pick(rng), length, rng)
            speech[: rng.integers(length)] = 0
            other = np.stack(
                _reverberate(speech, room if dry else _draw_other_position(room, rng), keep_s)
            )
            pair += other * np.float32(
                10 ** (rng.uniform(-18 if self.hard and not loud else -10, 2) / 20)
            )
        wet = pair[0].copy()
        drawn = []
        if loud:
            kind = str(rng.choice(list(_LOUD_KINDS), p=list(_LOUD_KINDS.values())))
            drawn = [(kind, rng.uniform(*_LOUD_SNR_DB)), *self._draw_noise_kinds(0.3, rng)]
        elif rng.random() > (0.6 if dry else _QUIET_SHARE):
            drawn = self._draw_noise_kinds(1, rng)
        if self.hard and drawn and rng.random() < _NO_SPEECH_SHARE:
            pair[:] = 0
        for kind, snr_db in drawn:
            heard_in = None if loud and dry and rng.random() < 0.5 else room
            pair[0] += _scale_to_snr(self._draw_noise(kind, length, rng, heard_in), wet, snr_db)
        if rng.random() < _MICROPHONE_SHARE:
            pair = oaconvolve(pair, colouring.draw_microphone(rng)[None], axes=1)[:, :length]
        mixture, target = pair
        if not dry and rng.random() < 0.5:  # the recorder's own hiss
            mixture += _scale_to_snr(
                rng.standard_normal(length, np.float32), mixture, rng.uniform(30, 65)
            )
        if rng.random() < _CLIPPED_SHARE:
            mixture = colouring.clip_peaks(mixture, rng)
        if not dry and rng.random() < _CODED_SHARE:
            mixture = colouring.apply_codec(mixture, rng)
        return mixture, target

    def _mix_array(
        self, index: int, length: int, keep_s: float, rng: np.random.Generator
    ) -> tuple[Samples, Samples]:
        plain, places = rng.random() < _PLAIN_ARRAY_SHARE, draw_positions(rng)
        room = pick(self.bank, rng) if plain else self._draw_room(rng)
        heard, speech = spatialise(places, room, rng), self._draw_speech(index, length, rng)
        first = Response(heard.full[:, 0], heard.direct[:, 0], room.t60_measured_s)
        wet = fftconvolve(speech[:, None], heard.full, axes=0)[:length]
        hiss_db = rng.uniform(*SNR_RANGE_DB) if plain else rng.uniform(25, 55)
        mixture = wet + _scale_to_snr(rng.standard_normal(wet.shape, np.float32), wet, hiss_db)
        for kind, snr_db in self._draw_noise_kinds(0 if plain else 0.5, rng):
            far = spatialise(places, _draw_other_position(room, rng), rng).full
            noise = fftconvolve(self._draw_noise(kind, length, rng)[:, None], far, axes=0)
            mixture += _scale_to_snr(noise[:length], wet, snr_db)
        return mixture, fftconvolve(speech, kept_room(first, keep_s))[:length]

    def _draw_speech(self, index: int, length: int, rng: np.random.Generator) -> Samples:
        longest = min((5 if self.hard else 3) * SAMPLE_RATE // 2, length // 3)
        share = _HARD_PAUSE_SHARE if self.hard else _PAUSE_SHARE
        pause = int(rng.integers(longest)) if rng.random() < share else 0
        return np.pad(self.voices.draw_augmented_speech(index, length - pause, rng), (pause, 0))

    def _draw_room(self, rng: np.random.Generator) -> Response:
        kind = rng.random()
        if self.measured_rooms and kind < _MEASURED_SHARE:
            return vary_room(pick(self.measured_rooms, rng), rng)
        if kind > 1 - _SHOEBOX_SHARE:
            return pick(self.bank, rng)
        return draw_statistical_room(rng)

    def _draw_noise(
        self, kind: str, length: int, rng: np.random.Generator, room: Response | None = None
    ) -> Samples:
        if kind == "recorded":
            if not self.recorded_noises:
                return noises.draw_air(length, rng)
            fast = self.hard and rng.random() < _FAST_NOISE_SHARE
            noise = noises.draw_recorded(length, self.recorded_noises, rng, fast=fast)
        elif kind == "babble":
            talkers = [self.voices.pick(rng) for _ in range(rng.integers(4, 10))]
            parts = [self.voices.draw_speech(talker, length, rng) for talker in talkers]
            noise = np.sum([np.roll(part, rng.integers(length)) for part in parts], 0)
        else:
            module = appliances if kind in _APPLIANCES else noises
            noise = getattr(module, f"draw_{kind}")(length, rng)
        if room and rng.random() < _REVERBERANT_SHARES.get(kind, 0):
            far = _draw_other_position(room, rng).full
            far[: len(far) // 50] *= rng.uniform(0.1, 1)
            noise = fftconvolve(noise, far)[:length]
        return noise

    def _draw_noise_kinds(
        self, times_as_often: float, rng: np.random.Generator
    ) -> list[tuple[str, float]]:
        """Draw the kinds of noise that a scene has, each with its SNR in dB."""
        kinds = _NOISES | _APPLIANCES if self.hard else _NOISES
        return [
            (kind, rng.uniform(low_db, high_db))
            for kind, (share, low_db, high_db) in kinds.items()
            if rng.random() < share * times_as_often
        ]


def _draw_other_position(room: Response, rng: np.random.Generator) -> Response:
    """Draw the response of another position, in a room that decays alike."""
    return draw_statistical_room(rng, float(np.clip(room.t60_measured_s, 0.15, 1.6)))


def _reverberate(speech: Samples, room: Response, keep_s: float) -> tuple[Samples, Samples]:
    """Return the speech in the whole room and in the kept room, at the speech's own level."""
    gain = np.float32(1 / np.linalg.norm(room.full))
    wet, target = (
        fftconvolve(speech, gain * response)[: len(speech)].astype(np.float32)
        for response in (room.full, kept_room(room, keep_s))
    )
    return wet, target


def _scale_to_snr(noise: Samples, speech: Samples, snr_db: float) -> Samples:
    return noise * np.float32(speech.std() / (noise.std() + 1e-12) * 10 ** (-snr_db / 20))
