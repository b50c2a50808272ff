"""Bringing earlier commands' shards in line with this command's inputs."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pipelines.job_options import JobOptions
from pipelines.planning.inputs import Numbers
from pipelines.planning.matching import Matcher
from pipelines.planning.plan import SHARDS_AT_ONCE, Planning
from pipelines.planning.removed import Absence
from schemas.records import Item, Marker
from transforms import storage
from transforms.corpora.export.dataset_card import expire_card, split_of
from transforms.storage.dataset import Dataset
from transforms.storage.pruning import prune_shard

_SPLIT_CHANGED = "The split changed, but load_dataset shows the earlier one until --overwrite"
_UNREACHABLE = "Kept, even by --prune, as their folder is empty or unreachable, as if unmounted"


@dataclass(frozen=True)
class _Shard:
    name: str
    fields: list[dict[str, Any]]
    """Each item's fields. Most shards need only a glance, which building `Item`s would slow."""
    marker: Marker
    """For a shard that is not done, this covers the items that need not be done again."""
    done: bool


def reconcile(planning: Planning, names: list[str]) -> Numbers:
    """Add these shards' work to the plan, and reserve their ids. Return the inputs in no shard."""
    matcher = Matcher(planning.inputs)
    unclear: dict[str, Numbers] = {}
    edited = []
    for count, shard in enumerate(_read(planning.dataset, names), 1):
        numbers = matcher.match_unchanged(shard.fields)
        if _take_unchanged(planning, shard, numbers):
            planning.ids.reserve(x["id"] for x in shard.fields)
        else:
            unclear[shard.name] = numbers
            if _edited_rows(planning, shard, numbers):
                edited.append(shard.name)
        planning.show(f"{count:,} of {len(names):,} earlier shards are checked")

    # Only now is it known which inputs are new, and so may be an earlier item that has changed.
    if edited and len(matcher.unmatched()):
        _match_edited(planning, matcher, {name: unclear[name] for name in edited})
    for count, shard in enumerate(_read(planning.dataset, list(unclear)), 1):
        items, numbers = [Item(**fields) for fields in shard.fields], unclear[shard.name]
        matcher.match_rest(items, numbers)
        named = {x.id: at for x, at in zip(items, numbers.tolist(), strict=True) if at >= 0}
        if pruned := _prune(planning, shard, items, named):
            items = [item for item in items if item.id not in pruned]
            shard = replace(shard, marker=shard.marker.only({item.id for item in items}))
        if items:
            planning.ids.reserve(item.id for item in items)
            _revise(planning, shard, items, named)
        planning.show(f"{count:,} of {len(unclear):,} earlier shards are revised")
    return matcher.unmatched()


def _read(dataset: Dataset, names: list[str]) -> Iterator[_Shard]:
    done, reopened = (set(dataset.shards(x) if names else ()) for x in ("done", "settled"))

    def read(name: str) -> _Shard:
        marker = Marker()
        if name in done or name in reopened:
            marker = dataset.marker(name) if name in done else dataset.settled(name)
        fields = dataset.item_fields(name)
        # Format 1, or --prune, may have died between unlisting an item and updating the marker.
        struck = sorted(marker.ids.difference([x["id"] for x in fields]))
        fields += [{"id": x, "source": "", "key": "", "stamp": ""} for x in struck]
        return _Shard(name, fields, marker, name in done)

    for start in range(0, len(names), SHARDS_AT_ONCE):
        yield from storage.map_in_threads(read, names[start : start + SHARDS_AT_ONCE])


def _take_unchanged(planning: Planning, shard: _Shard, numbers: Numbers) -> bool:
    """Handle the usual case, in which every item is unchanged and all or none are done."""
    marker, outputs = shard.marker, planning.outputs
    if (numbers < 0).any():
        return False
    if not shard.done and not marker.ids:
        planning.add_work(shard.name, numbers)
        return True
    if (
        not shard.done
        or len(marker.ids) < len(numbers)  # --prune was killed
        or _ids_to_retry(marker, planning.launch)
        or outputs.deleted_ids(shard.name, shard.fields, marker)
        or outputs.lacks_failures(shard.name, marker)
    ):
        return False
    planning.plan.summary.add(marker, now=False)
    return True


def _edited_rows(planning: Planning, shard: _Shard, numbers: Numbers) -> list[int]:
    """Return the positions of the unmatched items whose list or table this command has read."""
    unmatched = ((at, shard.fields[at]) for at in np.flatnonzero(numbers < 0).tolist())
    origins = ((at, x.get("table") or x.get("listed_in")) for at, x in unmatched)
    return [at for at, origin in origins if origin and origin in planning.inputs.origins]


def _match_edited(planning: Planning, matcher: Matcher, numbers: dict[str, Numbers]) -> None:
    """Fill in each shard's `numbers` for the rows that were edited or moved within their list."""
    positions: dict[str, Numbers] = {}

    def rows() -> Iterator[list[Item]]:
        for shard in _read(planning.dataset, list(numbers)):
            positions[shard.name] = np.array(_edited_rows(planning, shard, numbers[shard.name]))
            yield [Item(**shard.fields[at]) for at in positions[shard.name]]

    found = matcher.match_edited(rows())
    for name, places in positions.items():
        numbers[name][places], found = found[: len(places)], found[len(places) :]


def _prune(planning: Planning, shard: _Shard, items: list[Item], named: dict[str, int]) -> set[str]:
    """Report the items that their list or folder no longer names. Return those that are pruned."""
    summary, launch, outputs = planning.plan.summary, planning.launch, planning.outputs
    removed = set()
    for item in items:
        absence = None if item.id in named else planning.scope.absence_of(item)
        if absence and not item.key and item.id not in shard.marker.seconds:
            absence = Absence.REMOVED  # all that a killed --prune left of a failure
        if absence is Absence.REMOVED:
            removed.add(item.id)
            summary.add_removed(item, list_all=launch.prune and launch.dry_run)
        elif absence is Absence.UNREACHABLE:
            summary.remark(_UNREACHABLE, item.id)
    if not launch.prune:
        return set()
    if removed and not launch.dry_run:
        expire_card(planning.dataset)
        tables = list(outputs.tables)
        prune_shard(planning.dataset, shard.name, items, removed, tables, outputs.container)
    return removed


def _ids_to_retry(marker: Marker, launch: JobOptions) -> set[str]:
    failures = marker.failures + marker.outdated
    return {x.id for x in failures if x.missing or launch.retry_failed} | set(marker.postponed)


def _revise(planning: Planning, shard: _Shard, items: list[Item], named: dict[str, int]) -> None:
    """Reopen a shard for the items that are due. `named` has the input that each id now is."""
    inputs, summary, marker = planning.inputs, planning.plan.summary, shard.marker
    revised = {
        x.id: replace(inputs.item(named[x.id]), id=x.id)
        for x in items
        if x.id in named and inputs.versions[named[x.id]] != hash((x.key, x.stamp, x.listed_in))
    }
    changed = {x.id for x in items if x.id in revised and _has_changed(x, revised[x.id])}
    deleted = planning.outputs.deleted_ids(shard.name, shard.fields, marker)
    due = named.keys() - (marker.ids - changed - deleted - _ids_to_retry(marker, planning.launch))
    absent = _absent_ids(marker, [revised.get(x.id, x) for x in items if x.id in due], changed)
    due -= absent - deleted  # a row that is gone must show as a failure, not as kept

    for item in items:
        if item.id in changed and split_of(revised[item.id]) != split_of(item):
            summary.remark(_SPLIT_CHANGED, item.id)
    with_rows = marker.seconds.keys() - deleted
    summary.changed += len(due & changed & with_rows)
    summary.remade += len((due & deleted) - absent)
    summary.lost += len(deleted & absent)
    summary.out_of_reach += len(absent & with_rows)
    summary.others += len(with_rows - named.keys())
    summary.add(marker.only(named.keys() - due), now=False)

    if not shard.done or due or planning.outputs.lacks_failures(shard.name, marker):
        rest = {item.id for item in items} - due
        its_inputs = np.array([named[name] for name in due], np.int64)
        planning.add_work(shard.name, its_inputs, frozenset(due) if rest else None)
        settled = marker.only(rest - deleted)
        settled.postponed.update(dict.fromkeys(rest - settled.ids, ""))
        if (shard.done or settled != marker) and not planning.launch.dry_run:
            planning.dataset.reopen(shard.name, settled)
    # Only after reopening, or a crash would leave a new stamp on the old rows.
    if (stored := revised.keys() - (changed - due)) and not planning.launch.dry_run:
        planning.dataset.write_items(
            shard.name, [revised[x.id] if x.id in stored else x for x in items]
        )


def _has_changed(old: Item, new: Item) -> bool:
    """Tell whether an item needs new rows, and has not only moved within or between lists."""
    return old.stamp != new.stamp or (old.key != new.key and old.source != new.source)


def _absent_ids(marker: Marker, due: list[Item], changed: set[str]) -> set[str]:
    """Return the ids that there is no use in trying, as a file of theirs is missing or forbidden.

    One with no rows is still tried, unless a failure or a refusal already says what is wrong.
    """
    tried = {x.id for x in marker.failures} | {x for x, why in marker.postponed.items() if why}
    accounted = marker.seconds.keys() | (tried - changed)
    doubtful = [item for item in due if item.id in accounted]
    entries = storage.stat_all(url for item in doubtful for url in item.files)
    return {item.id for item in doubtful if not all(entries[url].stamp for url in item.files)}
