"""Which shards there are, and which are still to do.

A shard keeps its name and its items for good, so work that is repeated, even by a worker left over
from an earlier command, only writes the same files again. Later inputs get shards of their own. To
redo an item, it is struck from its shard's list, then from that shard's files, and planned anew.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace

import pyarrow as pa
import pyarrow.compute as pc

from pipelines.launch import Launch
from pipelines.running.output import remove_files
from schemas.records import Item, Marker
from schemas.tables import TABLES
from transforms import storage
from transforms.corpora.found import digest
from transforms.storage import parquet
from transforms.storage.dataset import Dataset
from transforms.storage.naming import Namer

_ENOUGH_SHARDS = 64
_SMALLEST_S = 8.0


@dataclass
class Plan:
    pending: dict[str, tuple[int, float]] = field(default_factory=dict)
    """Each unfinished shard's number of items, and its cost."""
    ids: set[str] = field(default_factory=set)
    """Of this command's inputs."""
    changed: int = 0
    renamed: int = 0

    def add(self, shard: str, items: list[Item]) -> None:
        self.pending[shard] = (len(items), sum(item.cost_s for item in items))


def plan(dataset: Dataset, items: list[Item], launch: Launch, container: str) -> Plan:
    result, namer = Plan(), Namer(as_files=container != "parquet")
    wanted = {item.key: item for item in items}
    earlier_ids: dict[str, str] = {}
    shards, done = dataset.shards(), set(dataset.shards("done"))

    listed = {(item.listed_in, item.id) for item in items if item.listed_in}

    def stands(item: Item, marker: Marker | None) -> bool:
        if item.key not in wanted:  # it stays, unless its row in a list now names other audio
            return marker is not None and (item.listed_in, item.id) not in listed
        failures = marker.failures if marker and launch.retry_failed else []
        return wanted[item.key].stamp == item.stamp and all(x.id != item.id for x in failures)

    def review(shard: str) -> tuple[list[Item], list[Item]]:
        return _review(dataset, shard, shard in done, stands, container)

    unplanned = dict(wanted)
    for shard, (kept, struck) in zip(shards, storage.each(review, shards), strict=True):
        for item in kept + [x for x in struck if x.key in wanted]:
            earlier_ids[item.key] = namer.claim(item.id)
        result.ids |= {item.id for item in kept if unplanned.pop(item.key, None)}
        if shard in done:
            result.changed += sum(
                x.key not in wanted or x.stamp != wanted[x.key].stamp for x in struck
            )
        elif kept:
            result.add(shard, kept)

    fresh = [item for item in unplanned.values() if item.key not in earlier_ids]
    claimed = namer.claim_all([item.id for item in fresh])
    names = earlier_ids | {item.key: name for item, name in zip(fresh, claimed, strict=True)}
    result.renamed = sum(names[item.key] != item.id for item in fresh)
    named = [x if names[x.key] == x.id else replace(x, id=names[x.key]) for x in unplanned.values()]
    first = int(shards[-1].partition("-")[0]) + 1 if shards else 0
    new = list(_shards(named, launch, first))
    storage.each(lambda pair: dataset.write_items(*pair), new)
    for shard, its_items in new:
        result.add(shard, its_items)
    result.ids |= {item.id for item in named}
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


def _review(
    dataset: Dataset,
    shard: str,
    done: bool,
    stands: Callable[[Item, Marker | None], bool],
    container: str,
) -> tuple[list[Item], list[Item]]:
    """Strike out the items that no longer stand. Returns (kept, struck)."""
    items, marker = dataset.items(shard), dataset.marker(shard) if done else None
    kept: list[Item] = []
    struck: list[Item] = []
    for item in items:
        (kept if stands(item, marker) else struck).append(item)
    ids = {item.id for item in kept}
    if struck and not marker:  # it may have written some files before it was stopped
        remove_files(dataset, [item.id for item in struck], container)
        for table in TABLES:
            storage.remove(dataset.table(table, shard))
    if struck:
        dataset.write_items(shard, kept)
    if marker and marker.ids != ids:  # also finishes what a crash cut short here
        remove_files(dataset, sorted(marker.ids - ids), container)
        for table in TABLES:
            _keep_rows(dataset, dataset.table(table, shard), ids)
        dataset.write_marker(shard, marker.only(ids))
    return kept, struck


def _keep_rows(dataset: Dataset, url: str, ids: set[str]) -> None:
    if not storage.exists(url):
        return
    table = parquet.read(url)
    table = table.filter(pc.is_in(table["id"], pa.array(ids, pa.string())))
    if len(table):
        parquet.write(url, [table], dataset.scratch)
    else:
        storage.remove(url)
