"""Finding which of this command's inputs each item of an earlier shard now is.

An item that is named again unchanged is found by a hash. The rest are looked for first among the
rows of their own list, and then among all the inputs that are still unmatched.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from pipelines.planning.edits import base_id, could_become, pair_rows, span_of
from pipelines.planning.ids import slots_of
from pipelines.planning.inputs import Index, Inputs, Numbers, hashes
from schemas.records import Item

NO_INPUT = -1


class Matcher:
    """Gives each input to at most one earlier item. Call its methods in the order given here."""

    def __init__(self, inputs: Inputs) -> None:
        self._inputs = inputs
        self._taken = np.zeros(len(inputs), bool)
        self._by_version: Index | None = None
        self._rest: tuple[Numbers, Index, Index] | None = None

    def unmatched(self) -> Numbers:
        """Return the numbers of the inputs that no item has taken."""
        return np.flatnonzero(~self._taken)

    def match_unchanged(self, fields: list[dict[str, Any]]) -> Numbers:
        """Return, for each item, the input with the same key, stamp and list, or `NO_INPUT`."""
        self._by_version = self._by_version or Index(self._inputs.versions)
        numbers = self._by_version.find(
            hashes((x["key"], x["stamp"], x.get("listed_in")) for x in fields)
        )
        is_first = np.zeros(len(numbers), bool)
        is_first[np.unique(numbers, return_index=True)[1]] = True
        found = is_first & (numbers >= 0)
        found[found] = ~self._taken[numbers[found]]
        self._taken[numbers[found]] = True
        return np.where(found, numbers, NO_INPUT)

    def match_edited(self, earlier: Iterable[list[Item]]) -> Numbers:
        """Return, for each of these rows of lists and tables, the row that it has become."""
        inputs, unmatched = self._inputs, self.unmatched()
        with Inputs(earlier, as_files=False) as rows:  # on disk, since there may be millions
            numbers = np.full(len(rows), NO_INPUT)
            groups = _groups(rows, np.arange(len(rows))), _groups(inputs, unmatched)
            for olds, news in _common_groups(*groups):
                old, new = olds[0], unmatched[news[0]]
                alone = len(olds) == len(news) == 1 and inputs.has_own_id[new]
                if alone and rows.keys[old] == inputs.keys[new]:  # the usual case, with no reading
                    numbers[old] = new
                    continue
                current = {x: inputs.item(x) for x in unmatched[news].tolist()}
                pairs = pair_rows({x: rows.item(x) for x in olds.tolist()}, current)
                numbers[list(pairs)] = list(pairs.values())
        self._taken[numbers[numbers >= 0]] = True
        return numbers

    def match_rest(self, items: list[Item], numbers: Numbers) -> None:
        """Fill in `numbers` for the items that are changed files, or named in another way."""
        inputs = self._inputs
        if self._rest is None:
            rest = self.unmatched()
            self._rest = rest, Index(inputs.keys[rest]), Index(inputs.slots[rest])
        rest, by_key, by_id = self._rest
        slots = np.array(slots_of([base_id(x.id) for x in items], inputs.as_files), np.int64)
        for found in (by_key.find(hashes(x.key for x in items)), by_id.find(slots)):
            for at in np.flatnonzero((numbers < 0) & (found >= 0)):
                number = rest[found[at]]
                if not self._taken[number] and _is_same_input(items[at], inputs.item(number)):
                    numbers[at], self._taken[number] = number, True


def _is_same_input(old: Item, new: Item) -> bool:
    if not old.key:  # nothing but its id is known
        return old.id == new.id
    if old.listed_in and new.listed_in:
        if _group(old) == _group(new) or span_of(old) != span_of(new):
            return False  # another row of its list, or a second list's use of the id
        return old.key == new.key or (old.source == new.source and could_become(new.id, old.id))
    if old.audio_column and old.audio_column == new.audio_column and old.stamp != new.stamp:
        # A table's row is known by its place, which in a rewritten table may hold other audio.
        return old.key == new.key and could_become(new.id, old.id)
    return old.key == new.key


def _group(item: Item) -> tuple[str | None, str]:
    return item.origin, base_id(item.id)


def _groups(inputs: Inputs, numbers: Numbers) -> Numbers:
    return hashes(map(_group, inputs.items(numbers)))


def _common_groups(left: Numbers, right: Numbers) -> Iterator[tuple[Numbers, ...]]:
    """For each value that both arrays hold, yield its positions in each."""
    common = np.intersect1d(left, right)

    def positions(values: Numbers) -> Iterator[Numbers]:
        order = np.argsort(values, kind="stable")
        starts, stops = (values[order].searchsorted(common, side) for side in ("left", "right"))
        return (order[start:stop] for start, stop in zip(starts, stops, strict=True))

    return zip(positions(left), positions(right), strict=True)
