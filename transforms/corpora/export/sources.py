"""What a dataset was made from: the files that an export must spare, and the inputs it lacks."""

from collections import Counter
from collections.abc import Callable, Iterator
from typing import TypeVar

from schemas.measures import MEASURE_TABLES
from schemas.records import Item
from schemas.run import RUN_FILE
from schemas.tables import TABLES
from transforms import storage
from transforms.corpora.export.dataset_card import CARD_FILE
from transforms.corpora.export.rows import unescape_url
from transforms.corpora.export.splits import Contents
from transforms.corpora.layouts import LAYOUTS
from transforms.storage import parquet
from transforms.storage.dataset import Dataset

T = TypeVar("T")

_SHARDS_AT_ONCE = 16
_FOLDER_MANIFESTS = [f"metadata.{x}{gz}" for x in ("csv", "jsonl") for gz in ("", ".gz")]


def dataset_paths(dataset: Dataset) -> list[str]:
    """Return the files and folders that make up a dataset."""
    names = (*TABLES, *MEASURE_TABLES, "_work", RUN_FILE, CARD_FILE)
    return [f"{dataset.url}/{name}" for name in names]


def original_files(contents: Contents) -> Iterator[str]:
    """Yield the recordings and manifests that the dataset was made from, some of them repeatedly.

    The plan does not record which files beside them were read too, so all that could be count.
    """
    dataset = contents.dataset
    has_layout = bool(dataset.require_run().layout_columns)
    manifests: set[str] = set()
    folders: set[str] = set()
    for item in (x for items in _map_shards(dataset, dataset.read_items) for x in items):
        yield from item.files
        if item.listed_in:
            manifests.add(item.listed_in)
        elif has_layout:
            folders.update(_list_folders_above(item, folders))
    for url in manifests:
        yield url
        for layout in LAYOUTS.values():
            yield from layout.side_files(url) if layout.side_files else ()
    yield from (f"{folder}/{name}" for folder in folders for name in _FOLDER_MANIFESTS)
    for url in contents.tables:  # these remain when a dataset is copied without its plan
        yield from map(unescape_url, parquet.read(url, ["source"])["source"].unique().to_pylist())


def _list_folders_above(item: Item, known: set[str]) -> list[str]:
    folders, folder = [], item.source
    while (folder := folder.rpartition("/")[0]).rstrip("/:") and folder not in known:
        folders.append(folder)
    return folders


def describe_gaps(contents: Contents) -> str | None:
    """Return a sentence that counts the inputs without a current row, or None if there are none."""
    dataset, tables = contents.dataset, set(contents.tables)
    done = set(dataset.list_shards("done"))

    def count(shard: str) -> Counter[str]:
        marker = dataset.read_marker(shard) if shard in done else dataset.read_settled(shard)
        ids = marker.ids if shard in done else {x["id"] for x in dataset.read_item_fields(shard)}
        shard_tables = tables & {dataset.get_table_url(name, shard) for name in ("audio", "index")}
        rows = {
            name for url in shard_tables for name in parquet.read(url, ["id"])["id"].to_pylist()
        }
        failed = {failure.id for failure in marker.failures} - rows
        outdated = {failure.id for failure in marker.outdated if not failure.missing}
        outdated |= ids - marker.seconds.keys()
        return Counter(
            inputs=len(ids),
            unfinished=len(ids - rows - failed),
            failed=len(failed),
            outdated=len(outdated & rows),
        )

    total = sum(_map_shards(dataset, count), Counter())
    phrases = {
        "unfinished": "unfinished and left out (run the dataset's command again)",
        "failed": f"failed and left out (see {dataset.url}/failures)",
        "outdated": "exported from earlier rows, since redoing them failed or is unfinished",
    }
    parts = [f"{total[kind]} {phrase}" for kind, phrase in phrases.items() if total[kind]]
    return f"Of the dataset's {total['inputs']} inputs: {'; '.join(parts)}" if parts else None


def _map_shards(dataset: Dataset, action: Callable[[str], T]) -> Iterator[T]:
    shards = dataset.list_shards()
    for start in range(0, len(shards), _SHARDS_AT_ONCE):
        yield from storage.map_in_threads(action, shards[start : start + _SHARDS_AT_ONCE])
