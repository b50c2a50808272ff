"""Compares a copy in the original's format with the audio that it was encoded from.

Encoders resample, remix, delay and pad without a word, so the copy is decoded again to find out.
"""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import soundfile

from kpfcp_core.array_types import Samples
from kpfcp_core.errors import InputError
from transforms.audio import ffmpeg
from transforms.audio.clip import Clip

TOLERANCE_S = 0.002
"""A copy's sound may be this early or late, since containers round their times to milliseconds."""

_EXCERPT_S = 2.0
_SEARCH_S = 0.5
_MIN_CORRELATION = 0.2
_AS_GOOD = 0.9


class CopyError(InputError):
    """A file cannot be written again in its own format."""

    def __init__(self, cause: str) -> None:
        super().__init__(f"a copy in its own format {cause}: use --format wav or flac")


@dataclass(frozen=True)
class Timing:
    """How a copy differs in time from its source, in samples."""

    rate: int
    delay: int
    excess: int
    """The copy is longer by this much."""

    def find_fault(self, frame: int = 0) -> CopyError | None:
        """Return the error to raise, if any. The length may be off by a lossy codec's `frame`."""
        if abs(self.delay) > TOLERANCE_S * self.rate:
            return CopyError(f"would play {describe(self.delay / self.rate, 'late', 'early')}")
        if abs(self.excess) > max(frame, TOLERANCE_S * self.rate):
            return CopyError(f"would be {describe(self.excess / self.rate, 'longer', 'shorter')}")
        return None


def describe(seconds: float, if_positive: str, if_negative: str) -> str:
    return f"{abs(seconds) * 1000:.0f} ms {if_positive if seconds > 0 else if_negative}"


def check_shape(source: str, copy: Clip) -> None:
    """Raise CopyError unless the copy has the rate and the channel count of the file `source`."""
    info = soundfile.info(source)
    if copy.rate != info.samplerate:
        raise CopyError(f"would be at {copy.rate} Hz, not {info.samplerate} Hz")
    if copy.channels != info.channels:
        raise CopyError(f"would have {copy.channels} channels, not {info.channels}")


def check_layout(original: ffmpeg.Probe, copy: ffmpeg.Probe) -> None:
    """Raise CopyError unless two tracks send their channels to the same loudspeakers."""
    usual = {1: "mono", 2: "stereo"}.get(original["channels"], "none")
    old, new = (get_layout(track) or usual for track in (original, copy))
    if old != new:
        raise CopyError(f"would have the channel layout {new}, not {old}")


def get_layout(track: ffmpeg.Probe) -> str | None:
    """Return the layout as ffmpeg's options take it, such as `5.1` or `FL+FC`, if there is one."""
    layout = str(track.get("channel_layout", "unknown"))
    return None if layout == "unknown" else layout.partition(" channels (")[2][:-1] or layout


def measure_timing(source: str, copy: Iterable[Samples]) -> Timing:
    """Compare the copy's blocks with the file `source`, at the loudest place in each half."""
    with soundfile.SoundFile(source) as file:
        rate, frames, excerpts = file.samplerate, file.frames, _pick_excerpts(file)
    margin, position = round(_SEARCH_S * rate), 0
    surroundings = [np.zeros(len(audio) + 2 * margin, np.float32) for _, _, audio in excerpts]
    for block in copy:
        for (start, channel, _), around in zip(excerpts, surroundings, strict=True):
            offset = position - (start - margin)
            part = block[max(-offset, 0) : max(len(around) - offset, 0), channel]
            around[max(offset, 0) :][: len(part)] = part
        position += len(block)
    delays = (_find_delay(x[2], around) for x, around in zip(excerpts, surroundings, strict=True))
    return Timing(rate, max(delays, key=abs), position - frames)


def _pick_excerpts(file: soundfile.SoundFile) -> list[tuple[int, int, Samples]]:
    """Return the start, the channel and the samples of each half's loudest excerpt."""
    length = round(_EXCERPT_S * file.samplerate)
    best: dict[bool, tuple[float, int, int, Samples]] = {}
    for start in range(0, file.frames, length):
        block = file.read(length, "float32", always_2d=True)
        if start and len(block) < length // 4:
            break
        powers, is_late = block.var(axis=0), 2 * start + length > file.frames
        if is_late not in best or powers.max() > best[is_late][0]:
            channel = int(powers.argmax())
            best[is_late] = powers[channel], start, channel, block[:, channel]
    return [excerpt[1:] for excerpt in best.values()]


def _find_delay(excerpt: Samples, around: Samples) -> int:
    """Return how far after the middle of `around` the excerpt is, or 0 if it cannot be found.

    Silence cannot be found, and a steady tone fits at every period: then the nearest fit counts.
    """
    margin, size = (len(around) - len(excerpt)) // 2, 1 << len(around).bit_length()
    centred = excerpt.astype(np.float64) - excerpt.mean()
    spectrum = np.fft.rfft(around, size) * np.fft.rfft(centred, size).conj()
    fits = np.fft.irfft(spectrum)[: 2 * margin + 1]
    if fits.max() <= _MIN_CORRELATION * np.linalg.norm(centred) * np.linalg.norm(around):
        return 0
    good = np.flatnonzero(fits >= _AS_GOOD * fits.max())
    peaks = np.split(good, np.flatnonzero(np.diff(good) > 1) + 1)
    return min((int(peak[fits[peak].argmax()]) - margin for peak in peaks), key=abs)
