"""Decides, for each item of a dataset's shards, whether to skip, retry, redo or prune it."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pipelines.job_options import JobOptions
from pipelines.planning.hash_index import IntArray
from pipelines.planning.input_table import hash_version
from pipelines.planning.match_inputs import InputMatcher
from pipelines.planning.plan import SHARD_BATCH, Planning
from pipelines.planning.removed_inputs import Absence
from schemas.records import Item, Marker
from transforms import storage
from transforms.corpora.export.dataset_card import expire_card, get_split
from transforms.storage.dataset import Dataset
from transforms.storage.pruning import prune_shard

_SPLIT_CHANGED = "The split changed, but load_dataset shows the earlier one until --overwrite"
_UNREACHABLE = "Kept, even by --prune, as their folder is empty or unreachable, as if unmounted"


@dataclass(frozen=True)
class _Shard:
    name: str
    fields: list[dict[str, Any]]
    """These are each item's fields. Most shards need no `Item`s, which are slow to build."""
    marker: Marker
    """For a shard that is not done, this covers the items that need not be done again."""
    done: bool


def reconcile_shards(planning: Planning, names: list[str]) -> IntArray:
    """Add these shards' work to the plan, and reserve their ids. Return the inputs in no shard."""
    matcher = InputMatcher(planning.inputs)
    unresolved: dict[str, IntArray] = {}
    edited = []
    for count, shard in enumerate(_read_shards(planning.dataset, names), 1):
        numbers = matcher.match_unchanged(shard.fields)
        if _plan_unchanged(planning, shard, numbers):
            planning.ids.reserve(x["id"] for x in shard.fields)
        else:
            unresolved[shard.name] = numbers
            if _find_edited_rows(planning, shard, numbers):
                edited.append(shard.name)
        planning.show(f"{count:,} of {len(names):,} earlier shards are checked")

    # Only now is it known which inputs are new, and so may be an earlier item that has changed.
    if edited and len(matcher.list_unmatched()):
        _match_edited(planning, matcher, {name: unresolved[name] for name in edited})
    for count, shard in enumerate(_read_shards(planning.dataset, list(unresolved)), 1):
        items, numbers = [Item(**fields) for fields in shard.fields], unresolved[shard.name]
        matcher.match_rest(items, numbers)
        named = {x.id: at for x, at in zip(items, numbers.tolist(), strict=True) if at >= 0}
        if pruned := _prune(planning, shard, items, named):
            items = [item for item in items if item.id not in pruned]
            shard = replace(shard, marker=shard.marker.select({item.id for item in items}))
        if items:
            planning.ids.reserve(item.id for item in items)
            _reopen_shard(planning, shard, items, named)
        planning.show(f"{count:,} of {len(unresolved):,} earlier shards are revised")
    return matcher.list_unmatched()


def _read_shards(dataset: Dataset, names: list[str]) -> Iterator[_Shard]:
    done, reopened = (set(dataset.list_shards(x) if names else ()) for x in ("done", "settled"))

    def read(name: str) -> _Shard:
        marker = Marker()
        if name in done or name in reopened:
            marker = dataset.read_marker(name) if name in done else dataset.read_settled(name)
        fields = dataset.read_item_fields(name)
        # Format 1, or --prune, may have died between unlisting an item and updating the marker.
        unlisted = sorted(marker.ids.difference([x["id"] for x in fields]))
        fields += [{"id": x, "source": "", "key": "", "stamp": ""} for x in unlisted]
        return _Shard(name, fields, marker, name in done)

    for start in range(0, len(names), SHARD_BATCH):
        yield from storage.map_in_threads(read, names[start : start + SHARD_BATCH])


def _plan_unchanged(planning: Planning, shard: _Shard, numbers: IntArray) -> bool:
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
        or _find_retries(marker, planning.options)
        or outputs.find_deleted_ids(shard.name, shard.fields, marker)
        or outputs.lacks_failures(shard.name, marker)
    ):
        return False
    planning.plan.summary.add(marker, now=False)
    return True


def _find_edited_rows(planning: Planning, shard: _Shard, numbers: IntArray) -> list[int]:
    """Return the positions of the unmatched items whose manifest or table this command has read."""
    unmatched = ((at, shard.fields[at]) for at in np.flatnonzero(numbers < 0).tolist())
    origins = ((at, x.get("table") or x.get("listed_in")) for at, x in unmatched)
    return [at for at, origin in origins if origin and origin in planning.inputs.origins]


def _match_edited(planning: Planning, matcher: InputMatcher, numbers: dict[str, IntArray]) -> None:
    """Fill in each shard's `numbers` for the rows that were edited or moved in their manifest."""
    positions: dict[str, IntArray] = {}

    def read_rows() -> Iterator[list[Item]]:
        for shard in _read_shards(planning.dataset, list(numbers)):
            positions[shard.name] = np.array(
                _find_edited_rows(planning, shard, numbers[shard.name])
            )
            yield [Item(**shard.fields[at]) for at in positions[shard.name]]

    matches = matcher.match_edited(read_rows())
    for name, indices in positions.items():
        numbers[name][indices], matches = matches[: len(indices)], matches[len(indices) :]


def _prune(planning: Planning, shard: _Shard, items: list[Item], named: dict[str, int]) -> set[str]:
    """Report the items that their manifest or folder no longer names, and return those pruned.

    The failure of a bad row goes even without `--prune`, once that row is corrected or deleted.
    """
    summary, options, outputs = planning.plan.summary, planning.options, planning.outputs
    removed = set()
    for item in items:
        absence = None if item.id in named else planning.scope.explain_absence(item)
        if absence and not item.key and item.id not in shard.marker.seconds:
            absence = Absence.REMOVED  # all that a killed --prune left of a failure
        if absence is Absence.REMOVED and item.problem and item.id not in shard.marker.seconds:
            removed.add(item.id)
        elif absence is Absence.REMOVED:
            if options.prune:
                removed.add(item.id)
            summary.add_removed(item, list_all=options.prune and options.dry_run)
        elif absence is Absence.UNREACHABLE:
            summary.add_remark(_UNREACHABLE, item.id)
    if removed and not options.dry_run:
        expire_card(planning.dataset)
        tables = list(outputs.tables)
        prune_shard(planning.dataset, shard.name, items, removed, tables, outputs.audio_files)
    return removed


def _find_retries(marker: Marker, options: JobOptions) -> set[str]:
    """Retry what was missing or postponed, and with `--retry-failed` every failure."""
    failures = marker.failures + marker.outdated
    return {x.id for x in failures if x.missing or options.retry_failed} | set(marker.postponed)


def _reopen_shard(
    planning: Planning, shard: _Shard, items: list[Item], named: dict[str, int]
) -> None:
    """Reopen a shard for the items that are due. `named` has the input that each id now is."""
    inputs, summary, marker = planning.inputs, planning.plan.summary, shard.marker
    revised = {
        x.id: replace(inputs.read_item(named[x.id]), id=x.id)
        for x in items
        if x.id in named and inputs.version_hashes[named[x.id]] != hash_version(x)
    }
    changed = {x.id for x in items if x.id in revised and _has_changed(x, revised[x.id])}
    deleted = planning.outputs.find_deleted_ids(shard.name, shard.fields, marker)
    due = named.keys() - (marker.ids - changed - deleted - _find_retries(marker, planning.options))
    absent = _find_absent_ids(marker, [revised.get(x.id, x) for x in items if x.id in due], changed)
    due -= absent - deleted  # a row that is gone must show as a failure, not as kept

    for item in items:
        if item.id in changed and get_split(revised[item.id]) != get_split(item):
            summary.add_remark(_SPLIT_CHANGED, item.id)
    with_rows = marker.seconds.keys() - deleted
    summary.changed += len(due & changed & with_rows)
    summary.remade += len((due & deleted) - absent)
    summary.lost += len(deleted & absent)
    summary.unreachable += len(absent & with_rows)
    summary.from_other_commands += len(with_rows - named.keys())
    summary.add(marker.select(named.keys() - due), now=False)

    if not shard.done or due or planning.outputs.lacks_failures(shard.name, marker):
        rest = {item.id for item in items} - due
        due_inputs = np.array([named[name] for name in due], np.int64)
        planning.add_work(shard.name, due_inputs, frozenset(due) if rest else None)
        settled = marker.select(rest - deleted)
        settled.postponed.update(dict.fromkeys(rest - settled.ids, ""))
        if (shard.done or settled != marker) and not planning.options.dry_run:
            planning.dataset.reopen(shard.name, settled)
    # Only after reopening, or a crash would leave a new stamp on the old rows.
    if (stored := revised.keys() - (changed - due)) and not planning.options.dry_run:
        planning.dataset.write_items(
            shard.name, [revised[x.id] if x.id in stored else x for x in items]
        )


def _has_changed(old: Item, new: Item) -> bool:
    """Tell whether an item needs new rows, and has not only moved within or between manifests."""
    return old.stamp != new.stamp or (old.key != new.key and old.source != new.source)


def _find_absent_ids(marker: Marker, due: list[Item], changed: set[str]) -> set[str]:
    """Return the ids that are not worth trying, because their files are missing or forbidden.

    One with no rows is still tried, unless a failure or a refusal already says what is wrong.
    """
    tried = {x.id for x in marker.failures} | {x for x, why in marker.postponed.items() if why}
    accounted = marker.seconds.keys() | (tried - changed)
    to_check = [item for item in due if item.id in accounted]
    entries = storage.stat_all(url for item in to_check for url in item.files)
    return {item.id for item in to_check if not all(entries[url].stamp for url in item.files)}
