"""Encodes audio as WAV or FLAC. It never clips: audio that is too loud is turned down."""

from __future__ import annotations

import contextlib
import errno
import io
import math
import tempfile
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import IO, Any

import numpy as np
import soundfile

from kpfcp_core.array_types import Samples
from kpfcp_core.errors import InputError
from transforms import storage

MAX_CELL_BYTES = 2_000_000_000
"""The limit is on uncompressed samples, so that any audio fits a Parquet cell of 2 GiB."""

_BITS = {"PCM_16": 16, "PCM_24": 24, "PCM_32": 32, "FLOAT": 32}
_MAX_FLAC_CHANNELS = 8
_MAX_WAV_BYTES = (1 << 32) - (1 << 16)
_SET_ADD_PEAK_CHUNK = 0x1050
_BLOCK_FRAMES = 1 << 16
_NAME_ERRORS = (errno.ENAMETOOLONG, errno.ENOTDIR, errno.EISDIR, errno.EEXIST, errno.EILSEQ)


@dataclass(frozen=True)
class Encoding:
    """The format in which audio is to be written."""

    container: str
    """The container is `wav`, `flac`, or `parquet` for FLAC in a cell."""
    rate: int
    channels: int
    depth: str

    @property
    def subtype(self) -> str:
        """The subtype is `depth`, except that FLAC holds at most 24 bits."""
        return self.depth if self.container == "wav" or self.depth == "PCM_16" else "PCM_24"

    def count_bytes(self, frames: float) -> float:
        """Return the size of so many frames before compression."""
        return frames * self.channels * _BITS[self.subtype] / 8

    def check(self, frames: float) -> None:
        """Raise InputError unless the container can hold these channels and so many frames."""
        if self.container != "wav" and self.channels > _MAX_FLAC_CHANNELS:
            raise InputError(
                f"FLAC holds at most {_MAX_FLAC_CHANNELS} channels, and this has {self.channels}: "
                "use --format wav, or --channel"
            )
        if self.container == "parquet" and self.count_bytes(frames) > MAX_CELL_BYTES:
            raise InputError(
                f"{frames / self.rate / 3600:.1f} hours of this audio exceed the 2 GB of a Parquet "
                "cell: use --format wav or flac, or cut it with a list's start and duration columns"
            )


@dataclass(frozen=True)
class EncodeResult:
    """How many frames were written, and the gain that kept them from clipping."""

    frames: int
    gain_db: float


def quantise(audio: Samples, subtype: str) -> Samples:
    """Round float32 audio to the values that a file of this subtype can store."""
    scale = 2.0 ** (_BITS[subtype] - 1)
    return (np.rint(audio * scale) / scale).astype(np.float32)


def encode(blocks: Iterable[Samples], encoding: Encoding, file: IO[bytes]) -> EncodeResult:
    """Write (samples, channels) blocks. They wait in a temporary file until their peak is known."""
    with tempfile.SpooledTemporaryFile(1 << 21, prefix="kpfcp-") as spool:
        frames, top, bottom = 0, 0.0, 0.0
        for block in blocks:
            frames += len(block)
            encoding.check(frames)
            top, bottom = float(block.max(initial=top)), float(block.min(initial=bottom))
            if not math.isfinite(top - bottom):
                raise InputError("the result holds NaN or infinite samples")
            spool.write(block.astype(np.float32, copy=False).tobytes())
        if not frames:  # ten samples, resampled, may be none
            frames = spool.write(bytes(4 * encoding.channels)) // (4 * encoding.channels)
        spool.seek(0)
        scale = 2.0 ** (_BITS[encoding.subtype] - 1)
        gain = (
            1 / max(1.0, top * scale / (scale - 1), -bottom) if encoding.subtype != "FLOAT" else 1
        )
        sink = _ErrorKeepingSink(file)
        try:
            with _open_for_writing(sink, encoding, frames) as out:
                while data := spool.read(4 * _BLOCK_FRAMES * encoding.channels):
                    block = np.frombuffer(data, np.float32).reshape(-1, encoding.channels)
                    if encoding.subtype != "FLOAT":
                        integers = np.rint(block.astype(np.float64) * (gain * scale))
                        block = (integers * (2**31 / scale)).astype(np.int32)
                    out.write(block)
        finally:
            if sink.error:
                raise sink.error
    return EncodeResult(frames, 20 * math.log10(gain))


def encode_to_bytes(blocks: Iterable[Samples], encoding: Encoding) -> tuple[bytes, EncodeResult]:
    """Encode the blocks into a file in memory."""
    buffer = io.BytesIO()
    written = encode(blocks, encoding, buffer)
    return buffer.getvalue(), written


def write_audio(
    url: str, blocks: Iterable[Samples], encoding: Encoding, scratch: str | None = None
) -> EncodeResult:
    """Encode the blocks into a file at `url`, which appears atomically."""
    with publish_audio(url, scratch) as draft, open(draft, "wb") as file:
        return encode(blocks, encoding, file)


@contextlib.contextmanager
def publish_audio(url: str, scratch: str | None = None) -> Iterator[str]:
    """Yield a path to write, which then becomes `url` atomically.

    A file name that storage refuses raises InputError, so that it fails one input and not the job.
    """
    try:
        with storage.atomic_write(url, scratch) as draft:
            yield draft
    except storage.StorageError as error:
        if getattr(error.__cause__, "errno", None) in _NAME_ERRORS:
            raise InputError(str(error)) from error
        raise


def _open_for_writing(
    sink: _ErrorKeepingSink, encoding: Encoding, frames: int
) -> soundfile.SoundFile:
    file_format = "FLAC"
    if encoding.container == "wav":
        file_format = "WAV" if encoding.count_bytes(frames) < _MAX_WAV_BYTES else "RF64"
    out = soundfile.SoundFile(
        sink, "w", encoding.rate, encoding.channels, encoding.subtype, format=file_format
    )
    if encoding.subtype == "FLOAT":  # the PEAK chunk holds the time, so no two runs would match
        soundfile._snd.sf_command(out._file, _SET_ADD_PEAK_CHUNK, soundfile._ffi.NULL, 0)
    return out


class _ErrorKeepingSink:
    """A file that keeps the error of a failed write, which libsndfile's callbacks would drop."""

    def __init__(self, file: IO[bytes]) -> None:
        self._file = file
        self.error: BaseException | None = None

    def _call(self, name: str, *arguments: Any) -> int:
        try:
            return int(getattr(self._file, name)(*arguments))
        except BaseException as error:
            self.error = self.error or error
            return 0

    def write(self, data: bytes) -> int:
        return self._call("write", data)

    def seek(self, offset: int, whence: int = 0) -> int:
        return self._call("seek", offset, whence)

    def tell(self) -> int:
        return self._call("tell")
