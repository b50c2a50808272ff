"""Groups the inputs that are in no shard yet into new shards."""

import itertools
from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from pipelines.planning.hash_index import IntArray
from pipelines.planning.plan import SHARD_BATCH, Planning
from schemas.records import from_json, join_encoded_items, to_json
from transforms import storage
from transforms.corpora.discovery.input_set import hash_json
from transforms.corpora.export.dataset_card import add_split_suffix

_TARGET_SHARD_COUNT = 64
_MIN_SHARD_S = 8.0


def add_shards(planning: Planning, new: IntArray, first: int) -> None:
    """Give ids and shards to the inputs with these numbers. Shards are numbered from `first`."""
    if not len(new):
        return
    dataset, inputs = planning.dataset, planning.inputs
    granted = planning.ids.grant(inputs.id_hashes[new])
    planning.plan.summary.renamed = len(new) - int(granted.sum())
    if len(inputs.split_names) > 1:  # a shard holds one split, since Hugging Face goes by files
        order = np.argsort(inputs.splits[new], kind="stable")
        new, granted = new[order], granted[order]
    splits = inputs.splits[new]
    spans = enumerate(
        _split_by_cost(inputs.costs_s[new], splits, planning.options.shard_minutes), first
    )
    while batch := list(itertools.islice(spans, SHARD_BATCH)):
        records = []
        for number, span in batch:
            texts, id_hashes = (
                list(inputs.read_json(new[span])),
                inputs.id_hashes[new[span]].tolist(),
            )
            for at in np.flatnonzero(~granted[span]).tolist():
                fields = from_json(texts[at])
                fields["id"] = planning.ids.add_suffix(fields["id"], id_hashes[at])
                texts[at] = to_json(fields)
            end_ids = [from_json(texts[at])["id"] for at in (0, -1)]
            shard = f"{number:07d}-{hash_json(end_ids, len(texts))[:8]}"
            shard = add_split_suffix(shard, inputs.split_names[splits[span.start]])
            planning.add_work(shard, new[span])
            records.append((dataset.get_record_url("shards", shard), join_encoded_items(texts)))
        if not planning.options.dry_run:
            storage.map_in_threads(lambda record: dataset.write(*record), records)
        planning.show(f"{span.stop:,} of {len(new):,} new inputs are in shards")


def _split_by_cost(
    costs_s: NDArray[np.float64], splits: NDArray[np.uint8], max_minutes: float
) -> Iterator[slice]:
    """Split the inputs into slices of about equal cost, whatever the number of workers."""
    middles_s = np.cumsum(costs_s) - costs_s / 2
    target_s = min(max(costs_s.sum() / _TARGET_SHARD_COUNT, _MIN_SHARD_S), 60 * max_minutes)
    start = 0
    while start < len(costs_s):
        limit_s = middles_s[start] - costs_s[start] / 2 + target_s
        stop = max(int(middles_s.searchsorted(limit_s, "right")), start + 1)
        stop = min(stop, int(splits.searchsorted(splits[start], "right")))
        yield slice(start, stop)
        start = stop
