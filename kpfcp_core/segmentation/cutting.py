"""Chooses a recording's segments from the activity that a detector measured.

Each frame inside a segment has a value, and each end of a segment has a cost. Dynamic programming
finds the segments of the allowed lengths whose total is highest. The unit is a second of speech.
"""

import math
from collections.abc import Iterator

import numpy as np
from scipy import ndimage

from kpfcp_core.array_types import RealArray
from kpfcp_core.segmentation.activity import FRAME_S
from kpfcp_core.settings import Range

_POSSIBLE, _CERTAIN = 0.15, 0.95
"""Speech is a run of frames above the first probability, some of which are above the second."""
_CERTAIN_FRAMES = 3
_MARGIN_S = 0.26
"""A segment keeps this much of the pause at each end."""
_PAUSE_COST = 0.2
"""Each second beyond the margins costs this, and more if it is loud or far from speech."""
_END_COST, _NEAR_COST, _LOUD_COST = 0.03, 0.05, 0.1
"""Every end costs the first. Within a margin, it costs more as it nears speech or a loud sound."""
_LEVEL_RANGE_DB, _LEVEL_FRAMES = 25, 63
_PIECE_FRAMES = 20_000


def choose_segments(activity: RealArray, seconds: float, lengths_s: Range) -> list[Range]:
    """Return each segment's start and duration, for a recording that lasts `seconds`."""
    min_s, max_s = lengths_s
    if seconds < min_s:
        return []
    shortest = max(math.ceil(min_s / FRAME_S), 8)  # no word is briefer, with its margins
    longest = max(int(min(max_s, seconds) / FRAME_S), shortest)
    spans = _choose_spans(activity[: max(int(seconds / FRAME_S), shortest)], shortest, longest)
    return [
        (round(start * FRAME_S, 3), min(round((end - start) * FRAME_S, 3), max_s, seconds))
        for start, end in spans
    ]


def find_speech(probability: RealArray) -> RealArray:
    """Tell for each frame whether it is speech."""
    runs, count = ndimage.label(probability > _POSSIBLE)
    is_speech = np.bincount(runs[probability > _CERTAIN], minlength=count + 1) >= _CERTAIN_FRAMES
    return is_speech[runs]


def _choose_spans(activity: RealArray, shortest: int, longest: int) -> Iterator[tuple[int, int]]:
    """Yield first and last-plus-one frames, piece by piece. A piece's last choices are redone."""
    at, size = 0, _PIECE_FRAMES + 4 * longest
    while at < len(activity):
        values, costs = _score_frames(activity[at : at + size].astype(np.float64))
        settled = size if at + size >= len(activity) else size - 3 * longest
        spans = [x for x in _maximise(values, costs, shortest, longest) if x[1] <= settled]
        yield from ((at + start, at + end) for start, end in spans)
        at += size if settled == size else max([settled - longest, *(end for _, end in spans)])


def _score_frames(activity: RealArray) -> tuple[RealArray, RealArray]:
    """Return the value of each frame, and the cost of an end before each and after the last."""
    probability, level_db = activity.T
    if not (is_speech := find_speech(probability)).any():
        return -np.ones(len(activity)), np.zeros(len(activity) + 1)
    distance_s = ndimage.distance_transform_edt(~is_speech) * FRAME_S
    peak_db = ndimage.maximum_filter1d(level_db, _LEVEL_FRAMES)
    loudness = np.clip(1 + (level_db - peak_db) / _LEVEL_RANGE_DB, 0, 1)
    pause = _PAUSE_COST * (distance_s > _MARGIN_S) * (1 + loudness + distance_s) / 2
    nearness = np.clip(1 - distance_s / _MARGIN_S, 0, 1)
    costs = _END_COST + nearness * (_NEAR_COST * (1 + probability) + _LOUD_COST * loudness)
    between = np.pad((costs[1:] + costs[:-1]) / 2, 1, constant_values=_END_COST)
    return FRAME_S * (is_speech - pause), between


def _maximise(
    values: RealArray, costs: RealArray, shortest: int, longest: int
) -> list[tuple[int, int]]:
    """Return the disjoint spans whose values, less the costs of their ends, add up to the most."""
    sums, width = np.concatenate([[0], np.cumsum(values)]), longest - shortest + 1
    best = np.zeros(len(sums))  # the highest total of the spans that end by each place
    opening = np.full(longest + len(sums), -np.inf)  # the total on starting at each, `longest` on
    for first in range(0, len(sums), shortest):  # a span that ends in here starts before here
        ends = slice(first, min(first + shortest, len(sums)))
        starts = opening[first : ends.stop + width - 1]
        best_start = ndimage.maximum_filter1d(starts, width)[width // 2 :][: ends.stop - first]
        closing = np.maximum(best_start + sums[ends] - costs[ends], best[max(first - 1, 0)])
        best[ends] = np.maximum.accumulate(closing)
        opening[longest:][ends] = best[ends] - sums[ends] - costs[ends]

    spans, place = [], len(values)
    while best[place] > 0:
        end = int(best.searchsorted(best[place]))
        place = end - longest + int(opening[end : end + width].argmax())
        spans.append((place, end))
    return spans[::-1]
