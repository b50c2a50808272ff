"""An open recording, which is decoded in blocks and checked against its header."""

import abc
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np
import soundfile

from kpfcp_core.array_types import Samples
from kpfcp_core.checks import as_float, check_channels, check_rate
from kpfcp_core.errors import InputError
from transforms.audio import mp3
from transforms.audio.channel_order import get_wav_order

UNKNOWN_FRAMES = 1 << 62
"""libsndfile reports at least this many frames when a header gives no length."""

_BLOCK_FRAMES = 1 << 16
_MP3_LEAD_FRAMES = 1 << 15  # at low bit rates, a frame's bits begin many frames before it
_MP3_NEAR_S = 10
_OPUS_LEAD_S = 2  # its speech mode predicts from earlier samples, and takes this long to settle
_GSM_BLOCK_BYTES, _GSM_BLOCK_FRAMES = 65, 320
_STREAMED_SIZE = 0x7F000000  # writers to a pipe put a size near 2^31 or 2^32 in the header
_DEPTHS = {
    "PCM_24": "PCM_24",
    "ALAC_20": "PCM_24",
    "ALAC_24": "PCM_24",
    "DWVW_24": "PCM_24",
    "PCM_32": "PCM_32",
    "ALAC_32": "PCM_32",
    "FLOAT": "FLOAT",
    "DOUBLE": "FLOAT",
}


class SequentialFile(soundfile.SoundFile):
    """A file in which soundfile does not seek after every read, which makes MP3 audio stutter."""

    def seekable(self) -> bool:
        return False

    def can_seek(self) -> bool:
        """libsndfile cannot seek in GSM and the like, nor reliably without a length."""
        return bool(super().seekable()) and self.frames < UNKNOWN_FRAMES


@dataclass(frozen=True)
class Selection:
    """The part of a file to read."""

    start_s: float | None = None
    duration_s: float | None = None
    channel: int | None = None
    end_tolerance_s: float = 0.1
    """A segment may run this far past the end, since lists round their durations."""

    @property
    def is_segment(self) -> bool:
        return self.start_s is not None or self.duration_s is not None


class Clip(abc.ABC):
    """An open recording, or the selected part of it."""

    rate: int
    channels: int
    depth: str
    """This is the WAV subtype that holds the samples without loss, such as `PCM_16`."""
    frames: int
    has_exact_length: bool
    """If this is false, `frames` is only an upper bound or a guess."""
    leaves_out_channels = False
    """The selection picks one of several channels."""
    note: str | None = None
    """This tells the user of anything unusual in how the recording was read."""

    @property
    def seconds(self) -> float | None:
        """The duration is what the header states, or None if it states none."""
        return self.frames / self.rate if self.frames < UNKNOWN_FRAMES // 2 else None

    @abc.abstractmethod
    def blocks(self) -> Iterator[Samples]:
        """Yield float32 (samples, channels) blocks. Raise InputError on reaching any damage."""

    def read_start(self, seconds: float) -> Samples:
        """Decode the first `seconds`, or all of a shorter recording."""
        self.frames = min(self.frames, round(seconds * self.rate))
        self.has_exact_length = False
        return np.concatenate(list(self.blocks()))

    def read(self, limit_s: float) -> Samples:
        """Decode it all. Raise InputError if its channels add up to more than `limit_s`."""
        return join_blocks(self.blocks(), self.rate, limit_s)


def join_blocks(blocks: Iterable[Samples], rate: int, limit_s: float) -> Samples:
    """Concatenate blocks. Raise InputError if their channels add up to more than `limit_s`."""
    held, count = [], 0
    for block in blocks:
        held.append(block)
        count += block.size
        if count > limit_s * rate:
            raise InputError(
                f"longer than the {limit_s / 60:g} minutes, over all channels, that this job "
                "holds in memory: cut it with a list's start and duration columns"
            )
    return np.concatenate(held)


class FileClip(Clip):
    """A clip that libsndfile decodes. `head` is the file's first bytes, after any ID3 tag."""

    def __init__(self, file: soundfile.SoundFile, head: bytes, selection: Selection) -> None:
        self._file, self._channel = file, selection.channel
        self.rate = check_rate(file.samplerate)
        if self._channel is not None and self._channel >= file.channels:
            raise InputError(f"no channel {self._channel}: it has {file.channels}, counted from 0")
        self.channels = check_channels(file.channels) if self._channel is None else 1
        self.leaves_out_channels = self.channels < file.channels
        order = get_wav_order(file.subtype, file.channels, head)
        self._columns = order if self._channel is None else [order[self._channel]]
        self._is_as_stored = self._columns == sorted(order)
        self.depth = _DEPTHS.get(file.subtype, "PCM_16")
        _check_not_truncated(file, head)
        self._start = round((selection.start_s or 0) * self.rate)
        if not (total := _count_frames(file)):
            raise InputError("it holds no samples")
        if self._start >= total:
            raise InputError(f"the segment starts after the end, at {total / self.rate:g} s")
        self.frames = total - self._start
        if selection.duration_s is not None:
            requested = max(round(selection.duration_s * self.rate), 1)
            if requested > self.frames + selection.end_tolerance_s * self.rate:
                raise InputError(f"the segment runs past the end, at {total / self.rate:g} s")
            self.frames = min(self.frames, requested)
        guessed = file.format == "MP3" and not mp3.has_frame_count(head)
        self.has_exact_length = file.frames < UNKNOWN_FRAMES and not guessed

    def blocks(self) -> Iterator[Samples]:
        done, broken = 0, False
        try:
            if self._file.format == "MP3":
                self._advance_mp3()
            elif self._start:
                lead = _OPUS_LEAD_S * self.rate if self._file.subtype == "OPUS" else 0
                self._file.seek(position := max(self._start - lead, 0))
                self._file.read(self._start - position, "float32")
            while done < self.frames:
                block = self._file.read(
                    min(_BLOCK_FRAMES, self.frames - done), "float32", always_2d=True
                )
                if not len(block):
                    break
                done += len(block)
                yield as_float(block if self._is_as_stored else block.take(self._columns, axis=1))
        except soundfile.LibsndfileError:
            broken = True
        if broken or (self.has_exact_length and done < self.frames):
            claim = f" of the {self.seconds:.2f} s in its header" if self.seconds else ""
            raise InputError(
                f"truncated or corrupt: it breaks off at {done / self.rate:.2f} s{claim}"
            )
        if not done:
            raise InputError("it holds no samples")

    def _advance_mp3(self) -> None:
        """Decode up to the start: from where the last segment ended, if that is near."""
        position = self._file.tell()
        if not 0 <= self._start - position <= _MP3_NEAR_S * self.rate:
            self._file.seek(position := max(self._start - _MP3_LEAD_FRAMES, 0))
        self._file.read(self._start - position, "float32")


def _count_frames(file: soundfile.SoundFile) -> int:
    """Return the length, without the GSM block that libsndfile makes of a WAV file's pad byte."""
    if file.subtype == "GSM610" and (size := re.search(r"\ndata : (\d+)\n", file.extra_info)):
        return min(int(file.frames), int(size[1]) // _GSM_BLOCK_BYTES * _GSM_BLOCK_FRAMES)
    return int(file.frames)


def _check_not_truncated(file: soundfile.SoundFile, head: bytes) -> None:
    """Refuse a truncated file, which libsndfile would read in part, with only a line in its log."""
    log = file.extra_info
    short = re.search(r"(?:data|SSND|Data Size|riff|Riff size) *: (\d+) \(should be (\d+)\)", log)
    sphere = re.search(rb"sample_count -i (\d+)", head) if file.format == "NIST" else None
    if short and int(short[2]) + 8 < int(short[1]) and not _is_placeholder_size(int(short[1])):
        raise InputError(f"truncated: its header promises {short[1]} bytes, and it has {short[2]}")
    if sphere and file.frames * file.channels < int(sphere[1]) > file.frames:
        raise InputError(f"truncated: {file.frames} of the {int(sphere[1])} samples in its header")


def _is_placeholder_size(size: int) -> bool:
    return any(0 <= near - size <= 1 << 16 for near in (_STREAMED_SIZE + 8, 1 << 31, 1 << 32))
