"""This module knows the layout of a dataset's folder, and its bookkeeping under `_work/`."""

import contextlib
from collections.abc import Container
from dataclasses import dataclass
from typing import Any

from kpfcp_core.errors import InputError
from schemas.records import Item, Marker, encode_items, from_json, join_encoded_items
from schemas.run import RUN_FILE, Run
from transforms import storage


@dataclass(frozen=True)
class Dataset:
    """A dataset is the output folder of a job, at a local path or a URL."""

    url: str

    @property
    def scratch(self) -> str:
        return f"{self.url}/_work/tmp"

    def get_table_url(self, name: str, shard: str) -> str:
        return f"{self.url}/{name}/{shard}.parquet"

    def list_tables(self, name: str) -> list[str]:
        names = storage.list_names(f"{self.url}/{name}")
        return [f"{self.url}/{name}/{x}" for x in names if x.endswith(".parquet") and x[0] != "."]

    def get_record_url(self, kind: str, shard: str) -> str:
        """Return the URL of one of a shard's bookkeeping files.

        The kind `shards` lists its items, and `done` is its marker. Until it is done, `tries`
        counts its attempts, and `settled` lists the items finished earlier, which a run skips.
        """
        return f"{self.url}/_work/{kind}/{shard}.json"

    def list_shards(self, kind: str = "shards") -> list[str]:
        names = storage.list_names(f"{self.url}/_work/{kind}")
        return [name.removesuffix(".json") for name in names if name.endswith(".json")]

    def write(self, url: str, data: bytes) -> None:
        storage.write(url, data, self.scratch)

    def read_items(self, shard: str) -> list[Item]:
        return [Item(**fields) for fields in self.read_item_fields(shard)]

    def read_item_fields(self, shard: str) -> list[dict[str, Any]]:
        return list(from_json(storage.read(self.get_record_url("shards", shard))))

    def write_items(self, shard: str, items: list[Item]) -> None:
        self.write(self.get_record_url("shards", shard), join_encoded_items(encode_items(items)))

    def read_marker(self, shard: str) -> Marker:
        return Marker.from_bytes(storage.read(self.get_record_url("done", shard)))

    def write_marker(self, shard: str, marker: Marker, kind: str = "done") -> None:
        self.write(self.get_record_url(kind, shard), marker.to_bytes())

    def read_settled(self, shard: str) -> Marker:
        try:
            return Marker.from_bytes(storage.read(self.get_record_url("settled", shard)))
        except FileNotFoundError:
            return Marker()

    def reopen(self, shard: str, settled: Marker) -> None:
        """Mark a shard as pending, apart from the items in `settled`. No row is touched."""
        self.write_marker(shard, settled, "settled")
        storage.remove(self.get_record_url("done", shard))

    def report_shard_done(self, shard: str) -> None:
        """Tell the progress display that a shard is done. Losing this hint does no harm."""
        with contextlib.suppress(storage.StorageError):
            storage.write_unsynced(f"{self.scratch}/news/{shard}", b"done", self.scratch)

    def poll_done_shards(self, among: Container[str] | None = None) -> list[str]:
        """Return the shards reported since the last call, at a cost that stays constant.

        The reports of shards that are not `among` these are left for the task that awaits them.
        """
        names = storage.list_names(folder := f"{self.scratch}/news")
        shards = [name for name in names if among is None or name in among]
        storage.map_in_threads(storage.remove, [f"{folder}/{x}" for x in shards if x[0] != "."])
        return shards

    def read_run(self) -> Run | None:
        """Return the contents of `_run.json`, or None if the folder has no such file."""
        url = f"{self.url}/{RUN_FILE}"
        try:
            return Run.from_bytes(storage.read(url))
        except (FileNotFoundError, NotADirectoryError):
            return None
        except ValueError as error:
            raise InputError(f"cannot use {url}: {error}") from error

    def require_run(self) -> Run:
        if (run := self.read_run()) is None:
            raise InputError(f"{self.url} is not a kpfcp dataset: it has no {RUN_FILE}")
        return run
