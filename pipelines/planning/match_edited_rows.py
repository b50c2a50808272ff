"""Recognises which row of an edited manifest each earlier row has become."""

import bisect
import math
import re
from collections import Counter
from collections.abc import Callable, Hashable

from schemas.records import Item
from transforms.corpora.discovery.input_set import id_from_path

Rows = dict[int, Item]
Pairs = dict[int, int]
Rule = Callable[[Rows, Rows], Pairs]
"""A rule pairs the numbers of earlier rows with those of current rows."""

_TRANSCRIPT = re.compile(r"text|transcri|sentence|words|caption", re.IGNORECASE)


def strip_suffix(name: str) -> str:
    """Return an id without the `~2` that it may have gained because it was taken."""
    return re.sub(r"(~\d+)+$", "", name) if "~" in name else name


def could_become(wanted: str, given: str) -> bool:
    """Tell whether a wanted id may have been given as another: with `~2`, or without its split."""
    names = {given, re.sub(r"~\d+$", "", given)}
    return wanted in names or wanted.partition("/")[2] in names


def get_span(item: Item) -> tuple[float, float | None, int | None]:
    return item.start_s or 0.0, item.duration_s, item.channel


def pair_rows(earlier: Rows, current: Rows) -> Pairs:
    """Pair the earlier and the current rows of one manifest that share a base id.

    Times and transcripts can disagree, as when every segment is shifted to where its neighbour
    was, or every transcript is. Whichever of the two pairs more rows is used.
    """
    by_time = [_SAME_SPAN, _SAME_TRANSCRIPT, _SAME_START, _pair_overlapping]
    pairs = _apply_rules([_UNEDITED, *by_time, *_FALLBACKS], earlier, current)
    if len(pairs) == min(len(earlier), len(current)):
        return pairs
    by_text = _apply_rules([_UNEDITED, _SAME_TRANSCRIPT, *by_time, *_FALLBACKS], earlier, current)
    return max(pairs, by_text, key=len)


def _apply_rules(rules: list[Rule], earlier: Rows, current: Rows) -> Pairs:
    """Give each rule in turn the rows that those before it left unpaired."""
    earlier, current, pairs = dict(earlier), dict(current), {}
    for rule in rules:
        if not earlier or not current:
            break
        for old, new in rule(earlier, current).items():
            if could_become(current[new].id, earlier[old].id):
                pairs[old] = new
                del earlier[old], current[new]
    return pairs


def _pair_by(feature: Callable[[Item], Hashable]) -> Rule:
    """Make a rule that pairs, in order, rows with the same feature. A false feature never pairs."""

    def pair(earlier: Rows, current: Rows) -> Pairs:
        unpaired: dict[Hashable, list[int]] = {}
        for new in reversed(current):
            if value := feature(current[new]):
                unpaired.setdefault(value, []).append(new)
        return {old: x.pop() for old, item in earlier.items() if (x := unpaired.get(feature(item)))}

    return pair


def _get_transcript(item: Item) -> tuple[str, ...]:
    columns = (item.columns or {}).items()
    return tuple(x for name, x in columns if x and isinstance(x, str) and _TRANSCRIPT.search(name))


def _pair_overlapping(earlier: Rows, current: Rows) -> Pairs:
    """Pair segments that share over half of the shorter one, if neither does so with another."""

    def locate(item: Item) -> tuple[str, str, float, float]:
        start = item.start_s or 0.0
        return item.source, str(item.channel), start, start + (item.duration_s or math.inf)

    segments = sorted((*locate(item), new) for new, item in current.items())
    overlaps = []
    for old, item in earlier.items():
        source, channel, start, end = locate(item)
        first = max(bisect.bisect_left(segments, (source, channel, start)) - 2, 0)
        stop = bisect.bisect_left(segments, (source, channel, end))
        for *track, new_start, new_end, new in segments[first : min(stop, first + 8)]:
            shared = min(end, new_end) - max(start, new_start)
            if track == [source, channel] and 2 * shared > min(end - start, new_end - new_start):
                overlaps.append((old, new))
    old_counts, new_counts = (
        Counter(old for old, _ in overlaps),
        Counter(new for _, new in overlaps),
    )
    return {old: new for old, new in overlaps if old_counts[old] == new_counts[new] == 1}


def _pair_by_explicit_id(earlier: Rows, current: Rows) -> Pairs:
    """Pair whatever else changed, if the manifest gives the id, and to just one of the rows."""
    wanted = Counter(item.id for item in current.values())
    unique = {x.id: new for new, x in current.items() if x.has_own_id and wanted[x.id] == 1}
    pairs = {old: unique.pop(x.id) for old, x in earlier.items() if x.id in unique}
    if len(earlier) - len(pairs) == len(unique) == 1:  # it may have gained a `~2`
        pairs |= dict(zip(earlier.keys() - pairs.keys(), unique.values(), strict=True))
    return pairs


_UNEDITED = _pair_by(lambda x: (x.source, get_span(x), repr(x.columns)))
_SAME_SPAN = _pair_by(lambda x: (x.source, get_span(x)))
_SAME_START = _pair_by(lambda x: (x.source, x.start_s or 0.0, x.channel))
_SAME_TRANSCRIPT = _pair_by(lambda x: _get_transcript(x) and (x.source, _get_transcript(x)))
_FALLBACKS = [
    _pair_by(lambda x: (x.key, repr(x.columns))),  # an older release read its times otherwise
    _pair_by(lambda x: x.stamp),  # its file was moved
    _pair_by(lambda x: (id_from_path(x.source), get_span(x))),  # its file was converted
    _pair_by(
        lambda x: _get_transcript(x) and (get_span(x), repr(x.columns))
    ),  # its file was copied
    _pair_by_explicit_id,
]
