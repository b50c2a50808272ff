"""Finds which of this command's inputs each item of an earlier shard now is.

An item that is named again unchanged is found by a hash. The rest are looked for first among the
rows of their own manifest, and then among all the inputs that are still unmatched.
"""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from pipelines.planning.hash_index import HashIndex, IntArray, hash_each
from pipelines.planning.input_table import InputTable
from pipelines.planning.match_edited_rows import could_become, get_span, pair_rows, strip_suffix
from schemas.records import Item
from transforms.corpora.discovery.unique_ids import hash_ids

NO_INPUT = -1


class InputMatcher:
    """Gives each input to at most one earlier item. Call its methods in the order given here."""

    def __init__(self, inputs: InputTable) -> None:
        self._inputs = inputs
        self._taken = np.zeros(len(inputs), bool)
        self._by_version: HashIndex | None = None
        self._rest: tuple[IntArray, HashIndex, HashIndex] | None = None

    def list_unmatched(self) -> IntArray:
        """Return the numbers of the inputs that no item has taken."""
        return np.flatnonzero(~self._taken)

    def match_unchanged(self, fields: list[dict[str, Any]]) -> IntArray:
        """Return, for each item, the input with the same key, stamp and manifest, or `NO_INPUT`."""
        self._by_version = self._by_version or HashIndex(self._inputs.version_hashes)
        numbers = self._by_version.find(
            hash_each((x["key"], x["stamp"], x.get("listed_in")) for x in fields)
        )
        is_first = np.zeros(len(numbers), bool)
        is_first[np.unique(numbers, return_index=True)[1]] = True
        matched = is_first & (numbers >= 0)
        matched[matched] = ~self._taken[numbers[matched]]
        self._taken[numbers[matched]] = True
        return np.where(matched, numbers, NO_INPUT)

    def match_edited(self, earlier: Iterable[list[Item]]) -> IntArray:
        """Return, for each of these rows of manifests and tables, the row that it has become."""
        inputs, unmatched = self._inputs, self.list_unmatched()
        with InputTable(earlier, as_files=False) as rows:  # on disk, since there may be millions
            numbers = np.full(len(rows), NO_INPUT)
            groups = _hash_groups(rows, np.arange(len(rows))), _hash_groups(inputs, unmatched)
            for old_rows, new_rows in _join_groups(*groups):
                old, new = old_rows[0], unmatched[new_rows[0]]
                one_to_one = len(old_rows) == len(new_rows) == 1 and inputs.has_own_id[new]
                if (
                    one_to_one and rows.key_hashes[old] == inputs.key_hashes[new]
                ):  # the usual case, with no reading
                    numbers[old] = new
                    continue
                current = {x: inputs.read_item(x) for x in unmatched[new_rows].tolist()}
                pairs = pair_rows({x: rows.read_item(x) for x in old_rows.tolist()}, current)
                numbers[list(pairs)] = list(pairs.values())
        self._taken[numbers[numbers >= 0]] = True
        return numbers

    def match_rest(self, items: list[Item], numbers: IntArray) -> None:
        """Fill in `numbers` for the items that are changed files, or named in another way."""
        inputs = self._inputs
        if self._rest is None:
            rest = self.list_unmatched()
            self._rest = rest, HashIndex(inputs.key_hashes[rest]), HashIndex(inputs.id_hashes[rest])
        rest, by_key, by_id = self._rest
        base_ids = (strip_suffix(item.id) for item in items)
        id_hashes = np.array(hash_ids(base_ids, inputs.as_files), np.int64)
        for positions in (by_key.find(hash_each(x.key for x in items)), by_id.find(id_hashes)):
            for at in np.flatnonzero((numbers < 0) & (positions >= 0)):
                number = rest[positions[at]]
                if not self._taken[number] and _is_same_input(items[at], inputs.read_item(number)):
                    numbers[at], self._taken[number] = number, True


def _is_same_input(old: Item, new: Item) -> bool:
    if not old.key:  # nothing but its id is known
        return old.id == new.id
    if old.listed_in and new.listed_in:
        if _get_group(old) == _get_group(new) or get_span(old) != get_span(new):
            return False  # another row of its manifest, or a second one's use of the id
        return old.key == new.key or (old.source == new.source and could_become(new.id, old.id))
    if old.audio_column and old.audio_column == new.audio_column and old.stamp != new.stamp:
        # A table's row is known by its place, which in a rewritten table may hold other audio.
        return old.key == new.key and could_become(new.id, old.id)
    return old.key == new.key


def _get_group(item: Item) -> tuple[str | None, str]:
    """Return what a row keeps through any edit: its manifest and its base id."""
    return item.origin, strip_suffix(item.id)


def _hash_groups(inputs: InputTable, numbers: IntArray) -> IntArray:
    return hash_each(map(_get_group, inputs.read_items(numbers)))


def _join_groups(left: IntArray, right: IntArray) -> Iterator[tuple[IntArray, ...]]:
    """For each value that both arrays hold, yield its positions in each."""
    common = np.intersect1d(left, right)

    def positions(values: IntArray) -> Iterator[IntArray]:
        order = np.argsort(values, kind="stable")
        starts, stops = (values[order].searchsorted(common, side) for side in ("left", "right"))
        return (order[start:stop] for start, stop in zip(starts, stops, strict=True))

    return zip(positions(left), positions(right), strict=True)
