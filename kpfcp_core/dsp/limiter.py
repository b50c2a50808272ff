"""A limiter that looks ahead, so that it lowers a peak smoothly and never cuts it."""

import numpy as np
import scipy

from kpfcp_core.array_types import Samples

CEILING = 10 ** (-1 / 20)
"""This leaves room for the peaks between samples."""
_RAMP_S = 0.02


def count_reach(rate: int) -> int:
    """Count the samples, on each side of one, on which its gain depends."""
    return 2 * round(_RAMP_S * rate / 2)


def limit(audio: Samples, rate: int) -> Samples:
    """Keep (samples, channels) under the ceiling, with one gain for all channels."""
    peaks = np.abs(audio).max(axis=1)
    if peaks.max() <= CEILING:
        return audio
    # Each minimum that enters a sample's mean covers that sample, so the mean is low enough too.
    size, needed = count_reach(rate) + 1, CEILING / np.maximum(peaks, CEILING, dtype=float)
    gains = scipy.ndimage.uniform_filter1d(scipy.ndimage.minimum_filter1d(needed, size), size)
    return (audio * gains[:, None]).astype(np.float32)
