"""The phases of `WriteDataset`. A runner may repeat any call, and no row is doubled.

1. `stage` puts each utterance's rows in a file of their own, and returns a small receipt. Only rows
   whose receipt the runner delivers are used, so a failed bundle leaves none.
2. `plan` sees every receipt. It fixes the schemas and the ids, and claims the folder.
3. `write_bucket` moves rows into shards. An id's hash picks its bucket, so that a later run finds
   the id there and replaces its rows.
4. `finish` writes the card for Hugging Face, and removes the staged files.
"""

import contextlib
import functools
import logging
import os
import zlib
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import pyarrow as pa

from kpfcp_core.errors import InputError
from schemas.records import Item, Marker
from schemas.run import RUN_FILE, Run
from transforms import storage
from transforms.corpora.discovery.unique_ids import rename_repeats
from transforms.corpora.export import dataset_card
from transforms.output import ownership
from transforms.output.row_builder import RowBuilder
from transforms.output.staged_rows import StagedRows
from transforms.output.table_types import TableTypes, check_fit, read_stored_schemas
from transforms.storage.dataset import Dataset
from transforms.storage.overlap import FileSet
from transforms.storage.shard_writer import ShardWriter
from transforms.utterance import Utterance

WRITER = {"written_by": "WriteDataset"}
"""No command has this setting, so none resumes such a dataset."""
STAGING_FOLDER = ".kpfcp-staging"
"""This lies outside `_work/`, which is cleared while the staged rows are still needed."""


class Receipt(NamedTuple):
    id: str
    split: str
    digest: str


@dataclass(frozen=True)
class Bucket:
    """A bucket holds the receipts of one shard for each split, and what its writer must know."""

    number: int
    schemas: dict[str, pa.Schema]
    column_names: dict[str, str]
    receipts: list[Receipt] = field(default_factory=list)
    old_shards: list[str] = field(default_factory=list)


@dataclass(frozen=True)
class StagedOutput:
    """This is one run's output. `run` lacks the methods and the columns, which the rows decide."""

    builder: RowBuilder
    run: Run
    features: dict[str, Any]
    overwrite: bool
    bucket_count: int
    run_id: str

    @property
    def dataset(self) -> Dataset:
        return self.builder.dataset

    @property
    def _staging(self) -> str:
        return f"{self.dataset.url}/{STAGING_FOLDER}/{self.run_id}"

    def find_owned_files(self) -> FileSet:
        """Return all that this may write or remove, which no input may be."""
        staging = f"{self.dataset.url}/{STAGING_FOLDER}"
        return FileSet([*ownership.list_owned_paths(self.dataset), staging])

    def check_folder(self) -> Run | None:
        """Refuse a folder that this run may not take. Return the run that it adds to, if any."""
        url = self.dataset.url
        if storage.is_local(url) and os.path.isfile(url):
            raise InputError(f"cannot write to the folder {url}: it is a file")
        earlier = ownership.check(self.dataset, self.run, overwrite=True)
        if not earlier or self.overwrite:
            return None
        if not WRITER.items() <= earlier.settings.items():
            raise InputError(
                f"{url} holds a dataset of `kpfcp {earlier.job}`. "
                "Choose another folder, or replace that dataset with overwrite=True"
            )
        before, now = (self._complete(x, (), {}) for x in (earlier, self.run))
        ownership.check_same_settings(self.dataset, before, now, "overwrite=True")
        return earlier

    def read_stored_schemas(self) -> dict[str, pa.Schema]:
        return {} if self.overwrite else read_stored_schemas(self.dataset)

    def stage(self, utterance: Utterance) -> tuple[Receipt, TableTypes]:
        rows = self.builder.build(utterance)
        digest = rows.compute_digest()
        storage.write_unsynced(self._get_staged_url(digest), rows.to_bytes(), self._staging)
        split = dataset_card.get_split(replace(rows.item, columns=utterance.columns))
        return Receipt(rows.item.id, split, digest), rows.describe()

    def plan(self, entries: Iterable[Receipt | TableTypes]) -> list[Bucket]:
        """Claim the folder, and share out the receipts. There is always a bucket."""
        receipts, found = set(), {}
        for entry in entries:
            if isinstance(entry, TableTypes):
                found[repr(entry)] = entry
            else:
                receipts.add(entry)
        fullest_first = [found[text] for text in sorted(found, key=lambda x: (-len(x), x))]
        types = functools.reduce(TableTypes.merge, fullest_first, TableTypes())
        schemas, names = types.make_schemas(self.features)
        check_fit(schemas, stored := self.read_stored_schemas(), self.dataset.url)
        self._claim(types)

        buckets = [Bucket(number, schemas | stored, names) for number in range(self.bucket_count)]
        for shard in self.dataset.list_shards():
            buckets[int(shard.partition("-")[0])].old_shards.append(shard)
        ordered = sorted(receipts, key=lambda x: (x.id, x.digest))
        if new_ids := rename_repeats([x.id for x in ordered]):
            example = next(iter(new_ids.values()))
            logging.warning("%d ids were taken, and gained a suffix: %r", len(new_ids), example)
        splits = set(sorted({x.split for x in ordered} - {""})[: dataset_card.MAX_SPLITS])
        for at, (name, split, digest) in enumerate(ordered):
            receipt = Receipt(new_ids.get(at, name), split if split in splits else "", digest)
            buckets[zlib.crc32(receipt.id.encode()) % len(buckets)].receipts.append(receipt)
        return [bucket for bucket in buckets if bucket.receipts] or buckets[:1]

    def _claim(self, types: TableTypes) -> None:
        if storage.exists(claimed := f"{self._staging}/claimed"):
            return  # or a repeated plan would clear the shards that the first has led to
        with ownership.lock(self.dataset):
            methods, columns = types.methods, {k: str(x) for k, x in types.columns.items()}
            if earlier := self.check_folder():
                methods, columns = (
                    (*earlier.settings["methods"], *methods),
                    columns | earlier.columns,
                )
            run = self._complete(self.run, tuple(dict.fromkeys(methods)), columns)
            if earlier:
                self.dataset.write(f"{self.dataset.url}/{RUN_FILE}", run.to_bytes())
            ownership.claim(self.dataset, run, self.overwrite)
            dataset_card.expire_card(self.dataset)
            storage.write(claimed, b"claimed")

    @staticmethod
    def _complete(run: Run, methods: tuple[str, ...], columns: dict[str, str]) -> Run:
        return replace(run, settings=run.settings | {"methods": methods}, columns=columns)

    def write_bucket(self, bucket: Bucket) -> int:
        """Write a bucket's shards, and count its failures. An id keeps the shard that it has."""
        items = {shard: self.dataset.read_items(shard) for shard in bucket.old_shards}
        homes = {item.id: shard for shard in items for item in items[shard]}
        shards: dict[str, list[Receipt]] = {}
        for receipt in bucket.receipts:
            name = f"{bucket.number:07d}-{self.bucket_count:08d}"
            shard = homes.get(receipt.id) or dataset_card.add_split_suffix(name, receipt.split)
            shards.setdefault(shard, []).append(receipt)
        return sum(self._write_shard(x, shards[x], items.get(x, []), bucket) for x in shards)

    def _write_shard(
        self, shard: str, receipts: list[Receipt], old_items: list[Item], bucket: Bucket
    ) -> int:
        items, settled, failed = {item.id: item for item in old_items}, Marker(), 0
        with contextlib.suppress(FileNotFoundError):
            settled = self.dataset.read_marker(shard).select(
                items.keys() - {x.id for x in receipts}
            )
        with ShardWriter(self.dataset, shard, bucket.schemas, settled) as writer:
            for name, _, digest in receipts:
                rows = StagedRows.from_bytes(storage.read(self._get_staged_url(digest)))
                items[name] = replace(rows.item, id=name)
                writer.add(rows.finish(name, bucket.schemas, bucket.column_names))
                failed += len(rows.marker.failures)
            self.dataset.write_items(shard, list(items.values()))  # so that no table is unlisted
            writer.publish()
        return failed

    def finish(self, failure_counts: Iterable[int]) -> str:
        """Complete the dataset, and return its URL. What killed runs had staged goes too."""
        dataset_card.write_card(self.dataset)
        storage.remove_tree(f"{self.dataset.url}/{STAGING_FOLDER}")
        if failed := sum(failure_counts):
            logging.warning("%d utterances failed: see %s/failures", failed, self.dataset.url)
        return self.dataset.url

    def _get_staged_url(self, digest: str) -> str:
        return f"{self._staging}/{digest[:2]}/{digest}"
