"""Earlier commands' shards, brought in line with this command's inputs."""

from __future__ import annotations

import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pipelines.launch import Launch
from pipelines.running.planning.ids import slots_of
from pipelines.running.planning.inputs import Index, Inputs, Numbers, hashes
from pipelines.running.planning.plan import SHARDS_AT_ONCE, Planning
from schemas.records import Item, Marker
from transforms import storage
from transforms.corpora.cards import split_of
from transforms.storage.dataset import Dataset

_SPLIT_CHANGED = "The split changed, but load_dataset shows the earlier one until --overwrite"


@dataclass(frozen=True)
class _Shard:
    name: str
    fields: list[dict[str, Any]]
    """Of each item. Most shards need no more than a glance, which `Item`s would slow."""
    marker: Marker
    """If it is not done, of the items that are settled."""
    done: bool


def review(planning: Planning, names: list[str]) -> Numbers:
    """Adds to the plan, and reserves the ids. Returns the numbers of the inputs in no shard."""
    inputs = planning.inputs
    placed, unclear = np.zeros(len(inputs), bool), []
    for count, shard in enumerate(_read(planning.dataset, names), 1):
        planning.ids.reserve(x["id"] for x in shard.fields)
        numbers = _inputs_of(shard, inputs)
        placed[numbers[numbers >= 0]] = True
        if not _take_as_it_is(planning, shard, numbers):
            unclear.append(shard.name)
        planning.show(f"{count:,} of {len(names):,} earlier shards are checked")

    # Only now is it known which inputs are new, and so may succeed an item that has gone.
    unplaced = np.flatnonzero(~placed)
    by_id = Index(inputs.slots[unplaced] if unclear else unplaced[:0])
    for count, shard in enumerate(_read(planning.dataset, unclear), 1):
        items = [Item(**fields) for fields in shard.fields]
        numbers = _inputs_of(shard, inputs)
        namesakes = by_id.find(np.array(slots_of([x.id for x in items], inputs.as_files), np.int64))
        for at in np.flatnonzero((numbers < 0) & (namesakes >= 0)):
            number = unplaced[namesakes[at]]
            if not placed[number] and _succeeds(inputs.item(number), items[at]):
                numbers[at], placed[number] = number, True
        _revise(planning, shard, items, numbers)
        planning.show(f"{count:,} of {len(unclear):,} earlier shards are revised")
    return np.flatnonzero(~placed)


def _read(dataset: Dataset, names: list[str]) -> Iterator[_Shard]:
    done, reopened = (set(dataset.shards(x) if names else ()) for x in ("done", "settled"))

    def read(name: str) -> _Shard:
        marker = Marker()
        if name in done or name in reopened:
            marker = dataset.marker(name) if name in done else dataset.settled(name)
        fields = dataset.item_fields(name)
        # Format 1 struck an item from the list before its rows, and may have died between.
        struck = sorted(marker.ids.difference([x["id"] for x in fields]))
        fields += [{"id": x, "source": "", "key": "", "stamp": ""} for x in struck]
        return _Shard(name, fields, marker, name in done)

    for start in range(0, len(names), SHARDS_AT_ONCE):
        yield from storage.each(read, names[start : start + SHARDS_AT_ONCE])


def _inputs_of(shard: _Shard, inputs: Inputs) -> Numbers:
    """The input that each item now is, or -1."""
    numbers = inputs.with_keys([x["key"] for x in shard.fields])
    # A table's row is known by its place, which in a rewritten table may hold other audio.
    for at, x in enumerate(shard.fields):
        if not x.get("audio_column") or numbers[at] < 0:
            continue
        if inputs.versions[numbers[at]] != hash((x["key"], x["stamp"])):
            now = inputs.item(numbers[at])
            if now.audio_column == x["audio_column"] and not _could_become(now.id, x["id"]):
                numbers[at] = -1
    return numbers


def _could_become(wanted: str, given: str) -> bool:
    """Whether an id was given for this one: with `~2` after it, or before splits led ids."""
    names = {given, re.sub(r"~\d+$", "", given)}
    return wanted in names or wanted.partition("/")[2] in names


def _take_as_it_is(planning: Planning, shard: _Shard, numbers: Numbers) -> bool:
    """The usual case: every item is named again, unchanged, and all or none of them are done."""
    versions = hashes((x["key"], x["stamp"]) for x in shard.fields)
    if (numbers < 0).any() or (planning.inputs.versions[numbers] != versions).any():
        return False
    if shard.done and not _to_try_again(shard.marker, planning.launch):
        planning.plan.summary.add(shard.marker, now=False)
        return True
    if not shard.done and not shard.marker.ids:
        planning.add_work(shard.name, numbers)
        return True
    return False


def _to_try_again(marker: Marker, launch: Launch) -> set[str]:
    failures = marker.failures + marker.outdated
    return {x.id for x in failures if x.missing or launch.retry_failed} | set(marker.postponed)


def _succeeds(heir: Item, item: Item) -> bool:
    """Whether a new input is the same row of its list or table, changed or moved."""
    where = (item.listed_in, item.table)
    same_list = any(where) and (heir.listed_in, heir.table) == where
    return heir.id == item.id and (same_list or not item.key)


def _revise(planning: Planning, shard: _Shard, items: list[Item], numbers: Numbers) -> None:
    """`numbers` has the input that each item now is, or -1."""
    inputs, summary, marker = planning.inputs, planning.plan.summary, shard.marker
    named = {x.id: number for x, number in zip(items, numbers.tolist(), strict=True) if number >= 0}
    changed = {
        x.id: replace(inputs.item(named[x.id]), id=x.id)
        for x in items
        if x.id in named and inputs.versions[named[x.id]] != hash((x.key, x.stamp))
    }
    standing = marker.ids - changed.keys() - _to_try_again(marker, planning.launch)
    due = named.keys() - standing
    absent = _absent(marker, [changed.get(x.id, x) for x in items if x.id in due], set(changed))
    due -= absent

    for item in items:
        if item.id in changed and split_of(changed[item.id]) != split_of(item):
            summary.remark(_SPLIT_CHANGED, item.id)
    with_rows = marker.seconds.keys()
    summary.changed += len(due & changed.keys() & with_rows)
    summary.out_of_reach += len(absent & with_rows)
    summary.others += len(with_rows - named.keys())
    summary.add(marker.only(named.keys() - due), now=False)
    if shard.done and not due:
        return
    rest = {item.id for item in items} - due
    its_inputs = np.array([named[name] for name in due], np.int64)
    planning.add_work(shard.name, its_inputs, frozenset(due) if rest else None)
    if planning.launch.dry_run:
        return
    settled = marker.only(rest)
    settled.postponed.update(dict.fromkeys(rest - settled.ids, ""))
    if shard.done or settled != marker:
        planning.dataset.reopen(shard.name, settled)
    if due & changed.keys():  # only now, or a crash would leave the new stamp on the old rows
        revised = [changed.get(x.id, x) if x.id in due else x for x in items]
        planning.dataset.write_items(shard.name, revised)


def _absent(marker: Marker, due: list[Item], changed: set[str]) -> set[str]:
    """The ids that there is no use in trying, as a file of theirs is missing or forbidden.

    One with no rows is still tried, unless a failure or a refusal already says what is wrong.
    """
    tried = {x.id for x in marker.failures} | {x for x, why in marker.postponed.items() if why}
    accounted = marker.seconds.keys() | (tried - changed)
    doubtful = [item for item in due if item.id in accounted]
    entries = storage.stat_all(url for item in doubtful for url in item.files)
    return {item.id for item in doubtful if not all(entries[url].stamp for url in item.files)}
