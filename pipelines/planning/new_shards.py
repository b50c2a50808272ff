"""Grouping the inputs that are in no shard yet into new shards."""

from __future__ import annotations

import itertools
from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from pipelines.planning.inputs import Numbers
from pipelines.planning.plan import SHARDS_AT_ONCE, Planning
from schemas.records import from_json, shard_record, to_json
from transforms import storage
from transforms.corpora.discovery.input_set import hash_json
from transforms.corpora.export.dataset_card import with_split

_ENOUGH_SHARDS = 64
_SMALLEST_S = 8.0


def add_shards(planning: Planning, fresh: Numbers, first: int) -> None:
    """Give ids and shards to the inputs with these numbers. Shards are numbered from `first`."""
    if not len(fresh):
        return
    dataset, inputs = planning.dataset, planning.inputs
    granted = planning.ids.grant(inputs.slots[fresh])
    planning.plan.summary.renamed = len(fresh) - int(granted.sum())
    if len(inputs.split_names) > 1:  # a shard holds one split, since Hugging Face goes by files
        order = np.argsort(inputs.splits[fresh], kind="stable")
        fresh, granted = fresh[order], granted[order]
    splits = inputs.splits[fresh]
    spans = enumerate(_spans(inputs.costs_s[fresh], splits, planning.launch.shard_minutes), first)
    while some := list(itertools.islice(spans, SHARDS_AT_ONCE)):
        records = []
        for number, span in some:
            texts, slots = list(inputs.texts(fresh[span])), inputs.slots[fresh[span]].tolist()
            for at in np.flatnonzero(~granted[span]).tolist():
                fields = from_json(texts[at])
                fields["id"] = planning.ids.make_up(fields["id"], slots[at])
                texts[at] = to_json(fields)
            ends = [from_json(texts[at])["id"] for at in (0, -1)]
            shard = f"{number:07d}-{hash_json(ends, len(texts))[:8]}"
            shard = with_split(shard, inputs.split_names[splits[span.start]])
            planning.add_work(shard, fresh[span])
            records.append((dataset.record("shards", shard), shard_record(texts)))
        if not planning.launch.dry_run:
            storage.map_in_threads(lambda record: dataset.write(*record), records)
        planning.show(f"{span.stop:,} of {len(fresh):,} new inputs are in shards")


def _spans(
    costs_s: NDArray[np.float64], splits: NDArray[np.uint8], most_minutes: float
) -> Iterator[slice]:
    """Yield runs of neighbours of about equal cost. Their size never depends on the workers."""
    middles_s = np.cumsum(costs_s) - costs_s / 2
    target_s = min(max(costs_s.sum() / _ENOUGH_SHARDS, _SMALLEST_S), 60 * most_minutes)
    start = 0
    while start < len(costs_s):
        limit_s = middles_s[start] - costs_s[start] / 2 + target_s
        stop = max(int(middles_s.searchsorted(limit_s, "right")), start + 1)
        stop = min(stop, int(splits.searchsorted(splits[start], "right")))
        yield slice(start, stop)
        start = stop
