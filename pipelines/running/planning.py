"""Which shards there are, and which are still to do. Planning never touches a row.

An id keeps its shard for good, and later inputs get shards of their own. To have an item done
again, its shard is reopened; the worker then replaces its rows, if it can make new ones.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field, replace

from pipelines.launch import Launch
from pipelines.running.summary import Summary
from schemas.records import Item, Marker
from transforms import storage
from transforms.corpora.found import digest
from transforms.storage.dataset import Dataset
from transforms.storage.naming import Namer

_ENOUGH_SHARDS = 64
_SMALLEST_S = 8.0


@dataclass(frozen=True)
class Work:
    """What is to do in one shard."""

    count: int
    cost_s: float
    ids: frozenset[str] | None = None
    """None for all of its items."""


@dataclass
class Plan:
    summary: Summary
    """So far, of the inputs that need no work."""
    pending: dict[str, Work] = field(default_factory=dict)

    def summarise(self, dataset: Dataset) -> Summary:
        """Once the pending shards are done."""
        markers = storage.each(dataset.marker, list(self.pending))
        for work, marker in zip(self.pending.values(), markers, strict=True):
            self.summary.add(marker if work.ids is None else marker.only(work.ids), now=True)
        return self.summary


@dataclass
class _Shard:
    name: str
    items: list[Item]
    marker: Marker
    """If it is not done, of the items that are settled."""
    done: bool


def plan(dataset: Dataset, items: list[Item], launch: Launch, container: str) -> Plan:
    result = Plan(Summary(dataset.url, len(items)))
    names, done = dataset.shards(), set(dataset.shards("done"))
    shards = storage.each(lambda name: _read(dataset, name, name in done), names)
    namer = Namer(as_files=container != "parquet")
    unplanned = {item.key: item for item in items}
    matches = {x.id: unplanned.pop(x.key, None) for shard in shards for x in shard.items}
    by_name = {item.id: item for item in reversed(unplanned.values())}
    for shard in shards:
        for item in shard.items:
            namer.claim(item.id)
            heir = by_name.get(item.id)
            if not matches[item.id] and heir and _succeeds(heir, item):
                matches[item.id] = unplanned.pop(heir.key)
        _revise(dataset, shard, matches, launch, result)

    fresh = list(unplanned.values())
    claimed = namer.claim_all([item.id for item in fresh])
    named = [
        x if x.id == name else replace(x, id=name) for x, name in zip(fresh, claimed, strict=True)
    ]
    result.summary.renamed = sum(x is not y for x, y in zip(fresh, named, strict=True))
    first = int(names[-1].partition("-")[0]) + 1 if names else 0
    new = list(_shards(named, launch, first))
    storage.each(lambda pair: dataset.write_items(*pair), new)
    for name, its_items in new:
        result.pending[name] = Work(len(its_items), sum(item.cost_s for item in its_items))
    return result


def shard_names(items: list[Item], launch: Launch) -> list[str]:
    return [name for name, _ in _shards(items, launch, 0)]


def _shards(items: list[Item], launch: Launch, first: int) -> Iterator[tuple[str, list[Item]]]:
    """Runs of neighbours, of about equal cost. Their size never depends on the workers."""
    total_s = sum(item.cost_s for item in items)
    target_s = min(max(total_s / _ENOUGH_SHARDS, _SMALLEST_S), 60 * launch.shard_minutes)
    groups: list[list[Item]] = []
    cost_s = 0.0
    for item in items:
        if not groups or cost_s + item.cost_s / 2 > target_s:
            groups.append([])
            cost_s = 0.0
        groups[-1].append(item)
        cost_s += item.cost_s
    for number, group in enumerate(groups, first):
        yield f"{number:07d}-{digest([item.id for item in group])[:8]}", group


def _read(dataset: Dataset, name: str, done: bool) -> _Shard:
    marker = dataset.marker(name) if done else dataset.settled(name)
    items = dataset.items(name)
    # Format 1 struck an item from the list before it removed the rows, and may have died between.
    items += [Item(x, "") for x in sorted(marker.ids - {item.id for item in items})]
    return _Shard(name, items, marker, done)


def _succeeds(heir: Item, item: Item) -> bool:
    """Whether a new input of the same id is the same row of a list, now naming other audio."""
    return not item.key or (item.listed_in is not None and heir.listed_in == item.listed_in)


def _revise(
    dataset: Dataset, shard: _Shard, matches: dict[str, Item | None], launch: Launch, result: Plan
) -> None:
    """Bring an earlier command's shard in line with this command's inputs."""
    marker, summary = shard.marker, result.summary
    named = {x.id: now for x in shard.items if (now := matches[x.id])}
    changed = {
        x.id
        for x in shard.items
        if (now := named.get(x.id)) and (now.key, now.stamp) != (x.key, x.stamp)
    }
    failures = marker.failures + marker.outdated
    again = {x.id for x in failures if x.missing or launch.retry_failed} | set(marker.postponed)
    doubtful = (changed & marker.seconds.keys()) | (again & named.keys())
    entries = storage.stat_all(url for name in doubtful for url in named[name].files)
    absent = {x for x in doubtful if not all(entries[url].stamp for url in named[x].files)}
    # One that was never tried is tried, to become a failure; so is a corrected row of a list.
    absent -= {
        x for x in absent - marker.seconds.keys() if x in changed or marker.postponed.get(x) == ""
    }
    due = {x for x in named if x in changed or x in again or x not in marker.ids} - absent

    summary.changed += len(due & changed & marker.seconds.keys())
    summary.out_of_reach += len(absent & marker.seconds.keys())
    summary.others += len(marker.seconds.keys() - named.keys())
    summary.add(marker.only(named.keys() - due), now=False)
    if shard.done and not due:
        return
    ids = {item.id for item in shard.items}
    settled = marker.only(ids - due)
    settled.postponed.update(dict.fromkeys(ids - due - settled.ids, ""))
    if shard.done or settled != marker:
        dataset.reopen(shard.name, settled)
    if due & changed:  # only now, or a crash here would leave the new stamp on the old rows
        revised = [replace(named[x.id], id=x.id) if x.id in due else x for x in shard.items]
        dataset.write_items(shard.name, revised)
    cost_s = sum(named[name].cost_s for name in due)
    result.pending[shard.name] = Work(len(due), cost_s, None if due == ids else frozenset(due))
