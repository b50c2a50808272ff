"""This module permanently removes some of a shard's items: their rows, audio and records."""

import contextlib
import os
from pathlib import PurePosixPath

from schemas.records import Item
from schemas.segments import get_input_id_column
from transforms import storage
from transforms.storage import parquet
from transforms.storage.audio_files import AudioFiles
from transforms.storage.dataset import Dataset
from transforms.storage.overlap import is_same_file


def prune_shard(
    dataset: Dataset,
    shard: str,
    items: list[Item],
    ids: set[str],
    tables: list[str],
    audio_files: AudioFiles,
) -> None:
    """Remove the items with these ids, in an order that is safe to interrupt at any point.

    A marker never lists a missing row, and a row goes before its file. The shard lists an item
    until both are gone, so that the next command finds whatever remains. A failure stays recorded
    longest, since a file in a failed item's place belongs to the user.
    """
    kept = [item for item in items if item.id not in ids]
    kept_ids = {item.id for item in kept}
    done = storage.exists(dataset.get_record_url("done", shard))
    marker = dataset.read_marker(shard) if done else dataset.read_settled(shard)
    marker_kind = "done" if done else "settled"
    failed = ids & {failure.id for failure in marker.failures}

    dataset.write_marker(shard, marker.select(kept_ids | failed), marker_kind)
    for table in tables:
        is_needed = bool(kept_ids & marker.seconds.keys())  # a recording may have no segments
        _remove_rows(dataset, table, shard, ids, keep_empty=is_needed)
    unwritten = {failure.id for failure in marker.failures if not failure.left_audio}
    written = [item for item in items if item.id in ids and item.id not in unwritten]
    remove_audio(dataset, written, audio_files)
    dataset.write_items(shard, kept)
    _remove_rows(dataset, "failures", shard, ids, keep_empty=False)
    if not kept:
        for kind in ("done", "settled", "tries", "shards"):
            storage.remove(dataset.get_record_url(kind, shard))
    elif failed:
        dataset.write_marker(shard, marker.select(kept_ids), marker_kind)


def _remove_rows(
    dataset: Dataset, table: str, shard: str, ids: set[str], *, keep_empty: bool
) -> None:
    url, key = dataset.get_table_url(table, shard), get_input_id_column(table)
    if not storage.exists(url):
        return
    present = set(parquet.read(url, [key])[key].to_pylist())
    if present <= ids and not keep_empty:
        storage.remove(url)
    elif present & ids:
        with parquet.open_writer(url, parquet.read_schema(url), dataset.scratch) as add:
            for rows in parquet.read_rows_except(url, present & ids, key):
                add(rows)


def remove_audio(dataset: Dataset, items: list[Item], audio_files: AudioFiles) -> None:
    """Remove the audio files of these items, and the local folders that they leave empty.

    A file stays if a link has since made it the item's original, which this command may not name.
    """
    paths = [
        path
        for item in items
        for path in audio_files.list_paths(item.id, item.copy_as)
        if not any(is_same_file(f"{dataset.url}/{path}", url) for url in item.files)
    ]
    storage.map_in_threads(storage.remove, [f"{dataset.url}/{path}" for path in paths])
    folders = {folder for path in paths for folder in PurePosixPath(path).parents[:-2]}
    for folder in sorted(folders, reverse=True) if storage.is_local(dataset.url) else ():
        with contextlib.suppress(OSError):
            os.rmdir(f"{dataset.url}/{folder}")
