"""Every measure without a reference, in one pass over a recording."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import numpy as np

from kpfcp_core.acoustics.estimates import RoomEstimator
from kpfcp_core.arrays import Real, Samples
from kpfcp_core.checks import as_float, check_rate
from kpfcp_core.dsp.resampling import resample
from kpfcp_core.errors import InputError
from kpfcp_core.metrics.blind.bandwidth import Bandwidth
from kpfcp_core.metrics.blind.clipping import Clipping
from kpfcp_core.metrics.blind.loudness import Loudness
from kpfcp_core.metrics.blind.modulation import Srmr
from kpfcp_core.metrics.blind.opinion import Dnsmos
from kpfcp_core.networks.surveyor.features import STEP
from kpfcp_core.settings import SAMPLE_RATE

_STRETCH_S = 24  # a whole number of the estimator's steps
_SPAN_STEPS = 8  # half a second
_ERASED_DB = 40


class Measures(NamedTuple):
    values: dict[str, float | None]
    """By the name of the column."""
    reasons: dict[str, str]
    """Why a value is None."""


class Assessment:
    """What is measured does not depend on how the recording is cut into blocks.

    The measures of speech take the loudest channel of each stretch, since a mean of the channels
    would hide noise, and can cancel the speech.
    """

    def __init__(self, rate: int, *, srmr: bool = False, dnsmos: bool = False) -> None:
        self._rate = check_rate(rate)
        self.seconds = 0.0
        self._held: list[Samples] = []
        self._powers: list[Real] = []
        self._audible = False
        room = self._room = RoomEstimator()
        loudness, clipping, bandwidth = Loudness(self._rate), Clipping(), Bandwidth(self._rate)
        self._of_all_channels = [loudness.add, clipping.add, bandwidth.add]
        self._of_speech = [room.add]
        self._results: dict[str, Callable[[], float]] = {
            "est_t60_s": room.t60_s,
            "est_c50_db": room.c50_db,
            "est_snr_db": room.snr_db,
            "speech_share": room.speech_share,
            "loudness_lufs": loudness.lufs,
            "clipped_share": clipping.share,
            "bandwidth_hz": bandwidth.hz,
        }
        if srmr:
            self._of_speech.append((modulation := Srmr()).add)
            self._results["srmr"] = modulation.ratio
        if dnsmos:
            self._of_speech.append((opinion := Dnsmos()).add)
            self._results["dnsmos"] = lambda: opinion.score("overall")
            self._results["dnsmos_speech"] = lambda: opinion.score("speech")
            self._results["dnsmos_background"] = lambda: opinion.score("background")

    def passing(self, blocks: Iterable[Samples]) -> Iterator[Samples]:
        """Measure a whole recording, while handing its blocks on unchanged."""
        stretch, held = _STRETCH_S * self._rate, 0
        for block in blocks:
            audio = as_float(block)
            self._held.append(audio[:, None] if audio.ndim == 1 else audio)
            held += len(audio)
            if held >= 1.5 * stretch:  # so that the last stretch is never a stub
                rest = np.concatenate(self._held)
                while len(rest) >= 1.5 * stretch:
                    self._measure(rest[:stretch])
                    rest = rest[stretch:]
                self._held, held = [rest], len(rest)
            yield block
        if held:
            self._measure(np.concatenate(self._held))
        self._held = []

    def of(self, blocks: Iterable[Samples]) -> Assessment:
        for _ in self.passing(blocks):
            pass
        return self

    def measures(self) -> Measures:
        found = Measures({}, {})
        for name, result in self._results.items():
            try:
                found.values[name] = result()
            except InputError as error:
                found.values[name] = None
                found.reasons[name] = str(error) if self._audible else "it is silent"
        return found

    def speech_lost_db(self, after: Assessment) -> float:
        """How far the level fell where this recording has speech: a mean over half seconds.

        A mean of decibels shows a quiet talker's loss, which a sum of energies would hide.
        """
        speaking = self._room.speaking
        if not speaking.any():
            raise InputError("no speech was found")
        powers = [np.concatenate(x._powers) for x in (self, after)]
        steps = np.flatnonzero(speaking[: min(map(len, powers))])
        spans, counts = np.unique(steps // _SPAN_STEPS, return_counts=True)
        was, left = (np.bincount(steps // _SPAN_STEPS, x[steps])[spans] + 1e-30 for x in powers)
        return float(np.average(np.minimum(10 * np.log10(was / left), _ERASED_DB), weights=counts))

    def _measure(self, audio: Samples) -> None:
        self.seconds += len(audio) / self._rate
        self._audible |= bool(audio.any())
        for add in self._of_all_channels:
            add(audio)
        channels = np.ascontiguousarray(resample(audio, self._rate, SAMPLE_RATE).T)
        if channels.size:
            steps = channels[:, : channels.shape[1] // STEP * STEP].reshape(len(channels), -1, STEP)
            self._powers.append(steps.var(axis=2, dtype=float).mean(axis=0))
            loudest = channels[channels.var(axis=1).argmax()]
            for add in self._of_speech:
                add(loudest)
