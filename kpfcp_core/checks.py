"""Checks that audio must pass before it enters the engine or a metric."""

from numbers import Integral, Real
from typing import Any

import numpy as np

from kpfcp_core.array_types import Samples
from kpfcp_core.errors import InputError
from kpfcp_core.settings import MAX_CHANNELS, MAX_RATE, MIN_RATE

_MAX_SAMPLE = 1e10  # above 32-bit integers stored as floats; below where powers overflow


def check_rate(rate: Any) -> int:
    if not isinstance(rate, Real) or not MIN_RATE <= float(rate) <= MAX_RATE or rate % 1:
        raise InputError(
            f"the sample rate must be a whole number from {MIN_RATE} to {MAX_RATE} Hz, "
            f"not {rate}: resample the audio first"
        )
    return int(float(rate))


def check_channels(channels: Any) -> int:
    if not isinstance(channels, Integral) or not 1 <= int(channels) <= MAX_CHANNELS:
        raise InputError(
            f"audio must have 1 to {MAX_CHANNELS} channels, not {channels}: pick one, or split it"
        )
    return int(channels)


def check_channel(channel: Any, channels: int) -> int:
    if not isinstance(channel, Integral) or not 0 <= int(channel) < channels:
        raise InputError(f"there is no channel {channel}: the audio has {channels}, counted from 0")
    return int(channel)


def as_float(audio: Any) -> Samples:
    """Check (samples,) or (samples, channels), and convert it to float32 with full scale at 1."""
    array = np.asarray(audio)
    if array.ndim not in (1, 2) or array.dtype.kind not in "fiu":
        raise InputError(
            "audio must be floats or integers, (samples,) or (samples, channels); "
            f"got {array.dtype} of shape {array.shape}"
        )
    if array.ndim == 2 and array.shape[1] > MAX_CHANNELS:
        raise make_transposed_error(array)
    if array.dtype.kind != "f":
        # No audio format is 64-bit: such an array comes from a list of 16-bit values.
        half = 2.0 ** (8 * array.itemsize - 1 if array.itemsize < 8 else 15)
        return (array / half - (array.dtype.kind == "u")).astype(np.float32)
    peak = float(np.abs(array).max(initial=0))
    if not peak <= _MAX_SAMPLE:
        cause = f"samples as large as {peak:g}" if peak < np.inf else "NaN or infinite samples"
        raise InputError(f"the audio holds {cause}")
    return array.astype(np.float32, copy=False)


def make_transposed_error(array: Samples) -> InputError:
    return InputError(
        f"audio of shape {array.shape} looks like (channels, samples): transpose it (audio.T). "
        f"It must be (samples, channels), with at most {MAX_CHANNELS} channels"
    )


def check_count(name: str, value: Any, most: int | None = None) -> int:
    if not isinstance(value, Integral) or int(value) < 1 or (most and int(value) > most):
        allowed = f"from 1 to {most}" if most else "from 1 up"
        raise InputError(f"{name} must be a whole number {allowed}; got {value!r}")
    return int(value)
