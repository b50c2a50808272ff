"""Puts a track's samples at the times that its container gives them, as a player does.

Time stamps are rounded, and those of a live recording jitter. So the samples are moved only where
the stamps step to a new level and stay there, or once they have drifted far.
"""

import shutil
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import soundfile
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from kpfcp_core.errors import InputError
from transforms import storage
from transforms.audio import ffmpeg
from transforms.storage.temporary import make_temporary_file

_ROUNDING_S = 0.0015  # Matroska, FLV and ASF count milliseconds
_MIN_STEP_S = 0.008  # no codec for calls has packets shorter than 10 ms
_STEADY_FRAMES = 8
_MAX_DRIFT_S = 0.1  # as in ffmpeg's `aresample=async=1`
_MAX_OVERLAP_S = 0.5
_MAX_SILENCE_S = 6 * 3600
_BLOCK_FRAMES = 1 << 16

_GAP_NOTE = "The sound has gaps or starts late, and silence was added to keep its times"
_OVERLAP_NOTE = "The sound runs ahead of its time stamps, and the excess was left out"
_DAMAGE_NOTE = "Some packets are damaged, and were skipped"


class Shift(NamedTuple):
    """Before the decoded sample at `position`, add `length` of silence, or skip `-length`."""

    position: int
    length: int


def decode_on_time(path: str, probed: ffmpeg.Probe, target: str) -> ffmpeg.DecodedFrames:
    """Write the first audio track to `target`, whose comment tells the user of any repair."""
    frames = ffmpeg.transcode(path, target, probed)
    shifts = find_shifts(frames.times, frames.sizes, rate := soundfile.info(target).samplerate)
    if (silence_s := sum(max(shift.length, 0) for shift in shifts) / rate) > _MAX_SILENCE_S:
        raise InputError(f"corrupt: its time stamps leave {silence_s / 3600:.0f} hours of gaps")
    notes = {
        _GAP_NOTE: any(x.length > (0 if x.position else _MAX_DRIFT_S * rate) for x in shifts),
        _OVERLAP_NOTE: any(shift.length < 0 for shift in shifts),
        _DAMAGE_NOTE: frames.is_damaged,
    }
    if shifts or frames.is_damaged:
        _rewrite(target, shifts, ". ".join(note for note, applies in notes.items() if applies))
    return frames


def round_lead(lead: int, rate: int) -> int:
    """Return the samples of silence before a track, or 0 if they are only the rounding of times."""
    return lead if lead > _ROUNDING_S * rate else 0


def find_shifts(times: NDArray[np.int64], sizes: NDArray[np.int64], rate: int) -> list[Shift]:
    """Return what brings frames of these sizes, laid end to end, to these times."""
    lead = round_lead(int(times[0]), rate)
    shifts = [Shift(0, lead)] if lead else []
    lateness = np.cumsum(_measure_steps(times, sizes, rate))
    if np.ptp(lateness) <= _MIN_STEP_S * rate:
        return shifts
    positions, made_up = np.cumsum(sizes) - sizes, 0
    is_step = _find_lasting_steps(lateness, _MIN_STEP_S * rate)
    for index, late in enumerate(lateness):
        if abs(error := int(late) - made_up) > (0 if is_step[index] else _MAX_DRIFT_S * rate):
            shifts.append(Shift(int(positions[index]), error))
            made_up += error
    return shifts


def _measure_steps(
    times: NDArray[np.int64], sizes: NDArray[np.int64], rate: int
) -> NDArray[np.int64]:
    """Return how long after the end of the frame before it each frame begins.

    A clock that went back stands still until it has caught up. That counts as one step back or,
    if it lasts long, as none: the clock has restarted, and no sound is repeated.
    """
    steps = np.r_[0, np.diff(times) - sizes[:-1]]
    stands_still = np.r_[False, np.diff(times) <= 0, False]
    for first, end in np.flatnonzero(np.diff(stands_still)).reshape(-1, 2) + 1:
        total, steps[first : end + 1] = steps[first : end + 1].sum(), 0
        steps[first] = total if total > -_MAX_OVERLAP_S * rate else 0
    return steps


def _find_lasting_steps(lateness: NDArray[np.int64], least: float) -> NDArray[np.bool_]:
    """Mark each frame from which several are all later, or all earlier, than several before."""
    is_step = np.zeros(len(lateness), bool)
    if len(lateness) >= 2 * (count := _STEADY_FRAMES):
        windows = sliding_window_view(lateness, count)
        low, high = windows.min(axis=1), windows.max(axis=1)
        distance = np.maximum(low[count:] - high[:-count], low[:-count] - high[count:])
        is_step[count : len(low)] = distance > least
    return is_step


def _rewrite(path: str, shifts: list[Shift], note: str) -> None:
    with make_temporary_file() as spare:
        shutil.copyfile(path, spare)
        try:
            with soundfile.SoundFile(spare) as file:
                shape = file.samplerate, file.channels, file.subtype
                with soundfile.SoundFile(path, "w", *shape, format="RF64") as out:
                    if note:
                        out.comment = note
                    for block in _read_shifted(file, shifts):
                        out.write(block)
        except soundfile.LibsndfileError as error:
            raise storage.StorageError(f"cannot write a temporary file: {error}") from error


def _read_shifted(file: soundfile.SoundFile, shifts: list[Shift]) -> Iterator[NDArray[np.generic]]:
    dtype = "float32" if file.subtype == "FLOAT" else "int32"
    for position, length in [*shifts, Shift(file.frames, 0)]:
        while (left := position - file.tell()) > 0:
            if not len(block := file.read(min(left, _BLOCK_FRAMES), dtype, always_2d=True)):
                return
            yield block
        for done in range(0, length, _BLOCK_FRAMES):
            yield np.zeros((min(length - done, _BLOCK_FRAMES), file.channels), dtype)
        file.seek(min(file.tell() + max(-length, 0), file.frames))
