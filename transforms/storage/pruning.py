"""Removing some of a shard's items for good: their rows, their audio files and their records."""

from __future__ import annotations

import contextlib
import os
from pathlib import PurePosixPath

import pyarrow as pa
import pyarrow.compute as pc

from schemas.records import Item
from transforms import storage
from transforms.storage import parquet
from transforms.storage.dataset import Dataset
from transforms.storage.overlap import same_file


def prune_shard(
    dataset: Dataset,
    shard: str,
    items: list[Item],
    ids: set[str],
    tables: list[str],
    container: str,
) -> None:
    """Remove the items with these ids, in an order that a kill at any point leaves sound.

    A marker never vouches for a missing row, and a row goes before its file. The shard lists an
    item until both are gone, so that the next command finds whatever remains. A failure is recorded
    for longer still, since a file in a failed item's place is the user's.
    """
    kept = [item for item in items if item.id not in ids]
    kept_ids = {item.id for item in kept}
    done = storage.exists(dataset.record("done", shard))
    marker = dataset.marker(shard) if done else dataset.settled(shard)
    marker_url = dataset.record("done" if done else "settled", shard)
    failed = ids & {failure.id for failure in marker.failures}

    dataset.write(marker_url, marker.only(kept_ids | failed).to_bytes())
    for table in tables:
        _remove_rows(dataset.table(table, shard), ids, dataset.scratch)
    written = [item for item in items if item.id in ids and item.id not in failed]
    remove_audio(dataset, written, container)
    dataset.write_items(shard, kept)
    _remove_rows(dataset.table("failures", shard), ids, dataset.scratch)
    if not kept:
        for kind in ("done", "settled", "tries", "shards"):
            storage.remove(dataset.record(kind, shard))
    elif failed:
        dataset.write(marker_url, marker.only(kept_ids).to_bytes())


def _remove_rows(url: str, ids: set[str], scratch: str) -> None:
    if not storage.exists(url):
        return
    present = set(parquet.read(url, ["id"])["id"].to_pylist())
    if present <= ids:
        storage.remove(url)
    elif present & ids:
        unwanted = pa.array(present & ids, pa.string())
        with parquet.writing(url, parquet.with_file(url, lambda x: x.schema_arrow), scratch) as add:
            for group in parquet.groups(url):
                add(group.filter(pc.invert(pc.is_in(group["id"], unwanted))))


def remove_audio(dataset: Dataset, items: list[Item], container: str) -> None:
    """Remove the audio files of these items, and the local folders that they leave empty.

    A file stays if a link has since made it the item's original, which this command may not name.
    """
    paths = [
        path
        for item in items
        if (path := dataset.audio_file(item.id, item.copy_as, container))
        and not any(same_file(f"{dataset.url}/{path}", url) for url in item.files)
    ]
    storage.map_in_threads(storage.remove, [f"{dataset.url}/{path}" for path in paths])
    folders = {folder for path in paths for folder in PurePosixPath(path).parents[:-2]}
    for folder in sorted(folders, reverse=True) if storage.is_local(dataset.url) else ():
        with contextlib.suppress(OSError):
            os.rmdir(f"{dataset.url}/{folder}")
