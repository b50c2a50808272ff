"""Scenes at 48 kHz for the top-band network, as powers in bands, with what a chain made of them."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import fft
from scipy.signal import fftconvolve

from kpfcp_core.acoustics.mixing import draw_noise
from kpfcp_core.acoustics.rooms import Response, kept_room
from kpfcp_core.array_types import RealArray, Samples
from kpfcp_core.dsp.resampling import resample
from kpfcp_core.dsp.top_bands import design_top_bands
from kpfcp_core.methods.analysis import ChannelAnalyser
from kpfcp_core.methods.enhancer import Signal
from kpfcp_core.methods.registry import configure_method
from kpfcp_core.methods.stft_enhancer import StftEnhancer
from kpfcp_core.networks.top_band_net import measure_low_bands
from kpfcp_core.settings import KEEP_ROOM_S, MAX_KEEP_ROOM_S, SAMPLE_RATE, Drying, FilterSettings
from kpfcp_core.training.data.mixtures import pick
from kpfcp_core.weights import Weights

RATE = 48_000
_LENGTH = 4 * RATE
_KNOTS_HZ = np.geomspace(100, RATE / 2, 12)


@dataclass(frozen=True)
class TopBandScene:
    """Each array is a power, (frames, bands). The first four are of the bands above 8 kHz."""

    speech: RealArray
    noise: RealArray
    cross: RealArray
    """With the noise's amplitude times `a`, the mixture has `speech + a * cross + a**2 * noise`."""
    target: RealArray
    low_mixture: RealArray
    low_enhanced: RealArray
    keep_room_s: float
    offline: bool


@dataclass(frozen=True)
class TopBandScenes:
    """Draws scenes from speech, rooms and recorded noises at 48 kHz, behind these weights."""

    speech: Sequence[Samples]
    rooms: Sequence[Response]
    noises: Sequence[Samples]
    weights: Weights

    def draw(self, rng: np.random.Generator) -> TopBandScene:
        offline = bool(rng.random() < 0.6)
        keep_room_s = float(rng.choice([0, 0, KEEP_ROOM_S, rng.uniform(0, MAX_KEEP_ROOM_S)]))
        speech = target = self._draw_voice(rng)
        snr_db = rng.uniform(5, 20) if rng.random() < 0.25 else rng.uniform(20, 45)
        if rng.random() < 0.8:
            room = self._draw_room(rng)
            responses = (room.full, kept_room(room, keep_room_s, RATE))
            speech, target = (fftconvolve(speech, x)[:_LENGTH] for x in responses)
        elif rng.random() < 0.65:
            snr_db = 120  # Clean speech must pass as it is, with a studio's own faint hiss.
            hiss = _colour(draw_noise(_LENGTH, None, rng), rng.normal(0, 2, len(_KNOTS_HZ)))
            speech = target = speech + hiss * (speech.std() * 10 ** (-rng.uniform(40, 70) / 20))
        noise = self._draw_noise(rng)
        noise *= speech.std() / noise.std() * 10 ** (-snr_db / 20)
        bands = design_top_bands(RATE)
        spectra = [bands.analyse(np.pad(x, (bands.hop, 0))) for x in (speech, noise, target)]
        of_speech, of_noise, of_target = map(bands.measure, spectra)
        cross = bands.measure(spectra[0] + spectra[1]) - of_speech - of_noise
        low = self._run_chain(speech + noise, keep_room_s, offline)
        before, after = (x[: len(cross)] for x in low)
        return TopBandScene(
            of_speech, of_noise, cross, of_target, before, after, keep_room_s, offline
        )

    def _draw_voice(self, rng: np.random.Generator) -> Samples:
        """Join utterances, at another speed and colour, so that one talker stands for many."""
        parts = [np.zeros(rng.integers(RATE // 2) * (rng.random() < 0.6), np.float32)]
        while sum(map(len, parts)) < 1.3 * _LENGTH:
            clip = pick(self.speech, rng)
            pause = np.zeros(rng.integers(RATE // 2) * (rng.random() < 0.5), np.float32)
            parts += [clip * np.float32(0.05 / clip.std()), pause]
        voice = resample(np.concatenate(parts), RATE, int(rng.integers(40, 66)) * 1000)[:_LENGTH]
        return _colour(voice, rng.normal(0, 3, len(_KNOTS_HZ)))

    def _draw_room(self, rng: np.random.Generator) -> Response:
        """Draw a room, with more or less reverberation than was measured, and another colour."""
        room = pick(self.rooms, rng)
        direct = room.long_direct()
        gains_db = rng.normal(-1, 3) + rng.normal(0, 1.5, len(_KNOTS_HZ))
        full = direct + _colour(room.full - direct, gains_db)
        return Response(full, room.direct, room.t60_measured_s)

    def _draw_noise(self, rng: np.random.Generator) -> Samples:
        recording = pick(self.noises, rng) if rng.random() < 0.25 else None
        octaves = np.maximum(np.log2(_KNOTS_HZ / (100 * 2 ** rng.uniform(0, 4))), 0)
        slope_db = rng.uniform(-7.5, 0.5) if recording is None else 0
        gains_db = slope_db * octaves + rng.normal(0, 2, len(_KNOTS_HZ))
        return _colour(draw_noise(_LENGTH, recording, rng), gains_db)

    def _run_chain(self, audio: Samples, keep_room_s: float, offline: bool) -> list[RealArray]:
        """Return the powers under 8 kHz, before and after the chain."""
        name = "refined-offline" if offline else "refined"
        config = configure_method(name, self.weights, FilterSettings(), Drying(keep_room_s))
        frames = (
            ChannelAnalyser(RATE, config.load_networks(), gtcrn=False).process(audio, True).frames
        )
        method = config.spec.build(config, Signal(SAMPLE_RATE))
        assert isinstance(method, StftEnhancer)
        enhanced = np.concatenate([method.enhance([frames]), method.finish()])[:, 0]
        return [measure_low_bands(x) for x in (frames.mixture, enhanced)]


def _colour(audio: Samples, gains_db: RealArray) -> Samples:
    size = fft.next_fast_len(len(audio) + RATE // 20, real=True)  # or the ends would wrap around
    gains = np.interp(fft.rfftfreq(size, 1 / RATE), _KNOTS_HZ, 10 ** (gains_db / 20))
    return fft.irfft(fft.rfft(audio, size) * gains.astype(np.float32), size)[: len(audio)]
