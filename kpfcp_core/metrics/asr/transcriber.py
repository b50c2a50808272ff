"""Transcribes a recording of any length in flat memory, window by window, and skips silence."""

from collections import Counter
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from kpfcp_core.acoustics.estimates import RoomEstimator
from kpfcp_core.array_types import Samples
from kpfcp_core.dsp.resampling import resample
from kpfcp_core.metrics.asr.recogniser import Recogniser, Transcript
from kpfcp_core.settings import SAMPLE_RATE
from kpfcp_core.weights.surveyor import load_surveyor

_RMS = 0.05
_CUT_RANGE = (0.6, 0.95)  # as shares of the longest window
_PAUSE = SAMPLE_RATE // 5


class Window(NamedTuple):
    """A window without speech is not transcribed, since Whisper would invent words for it."""

    samples: int
    has_speech: bool


class Transcriber:
    """Takes one channel at 16 kHz, in blocks whose sizes do not change the transcript.

    Args:
        surveyor: the file of the network that finds speech; by default the shipped one.
    """

    def __init__(self, recogniser: Recogniser, surveyor: bytes | None = None) -> None:
        self.windows: list[Window] = []
        self._recogniser, self._surveyor = recogniser, load_surveyor(surveyor)
        self._max_samples = int(recogniser.window_s * SAMPLE_RATE)
        self._given_windows: Iterator[Window] = iter(())
        self._pending: Samples = np.zeros(0, np.float32)
        self._parts: list[Transcript] = []

    def follow(self, windows: Iterable[Window]) -> None:
        """Cut a method's output at its input's windows, so that only the sound differs.

        What a method leaves of noise can also pass for speech.
        """
        self._given_windows = iter(windows)

    def add(self, audio: Samples) -> None:
        self._pending = np.concatenate([self._pending, audio], dtype=np.float32)
        while len(self._pending) > self._max_samples:
            self._transcribe_window()

    def finish(self) -> Transcript:
        """Return the whole transcript, and the language of most of it. It may be called again."""
        while len(self._pending):
            self._transcribe_window()
        languages = Counter(part.language for part in self._parts)
        language = max(languages, key=languages.__getitem__, default=self._recogniser.language)
        return Transcript(" ".join(part.text for part in self._parts), language)

    def _transcribe_window(self) -> None:
        self.windows.append(window := next(self._given_windows, None) or self._find_window())
        audio, self._pending = np.split(self._pending, [window.samples])
        if not window.has_speech or not (rms := float(audio.std(dtype=float))):
            return
        levelled = (audio - audio.mean()) / rms * _RMS  # loudness is not what is compared
        resampled = resample(levelled, SAMPLE_RATE, self._recogniser.sample_rate)
        if (part := self._recogniser.transcribe(resampled)).text:
            self._parts.append(part)

    def _find_window(self) -> Window:
        audio = self._pending
        if len(audio) > self._max_samples:
            audio = audio[: _find_pause(audio[: self._max_samples])]
        estimator = RoomEstimator(self._surveyor)
        estimator.add(audio)
        return Window(len(audio), bool(estimator.is_speech.any()))


def _find_pause(audio: Samples) -> int:
    """Return the middle of the quietest fifth of a second, late in the audio."""
    start, end = (int(share * len(audio)) for share in _CUT_RANGE)
    energy = np.cumsum(np.square(audio[start:end], dtype=float))
    return start + int(np.argmin(energy[_PAUSE:] - energy[:-_PAUSE])) + _PAUSE // 2
