"""A dataset's folder: where everything lies, and the bookkeeping under `_work/`."""

from __future__ import annotations

import contextlib
from dataclasses import dataclass
from typing import Any

from kpfcp_core.errors import InputError
from schemas.records import Item, Marker, from_json, item_texts, shard_record
from schemas.run import RUN_FILE, Run
from transforms import storage
from transforms.storage.naming import file_name


@dataclass(frozen=True)
class Dataset:
    url: str

    @property
    def scratch(self) -> str:
        return f"{self.url}/_work/tmp"

    def table(self, name: str, shard: str) -> str:
        return f"{self.url}/{name}/{shard}.parquet"

    def tables(self, name: str) -> list[str]:
        names = storage.list_names(f"{self.url}/{name}")
        return [f"{self.url}/{name}/{x}" for x in names if x.endswith(".parquet") and x[0] != "."]

    def audio_path(self, name: str, extension: str) -> str:
        """Relative to the dataset."""
        return f"audio/{file_name(name)}.{extension}"

    def audio_file(self, name: str, copy_as: str | None, container: str) -> str | None:
        """Return the relative path of an item's audio file, or None if its audio is in a table."""
        if container in ("wav", "flac"):
            return self.audio_path(name, container)
        return f"audio/{copy_as}" if copy_as else None

    def record(self, kind: str, shard: str) -> str:
        """`shards` lists a shard's items, and `done` is its marker. Until it is done, `tries`
        counts its starts, and `settled` accounts for any items that are not to be done again."""
        return f"{self.url}/_work/{kind}/{shard}.json"

    def shards(self, kind: str = "shards") -> list[str]:
        names = storage.list_names(f"{self.url}/_work/{kind}")
        return [name.removesuffix(".json") for name in names if name.endswith(".json")]

    def write(self, url: str, data: bytes) -> None:
        storage.write(url, data, self.scratch)

    def items(self, shard: str) -> list[Item]:
        return [Item(**fields) for fields in self.item_fields(shard)]

    def item_fields(self, shard: str) -> list[dict[str, Any]]:
        return list(from_json(storage.read(self.record("shards", shard))))

    def write_items(self, shard: str, items: list[Item]) -> None:
        self.write(self.record("shards", shard), shard_record(item_texts(items)))

    def marker(self, shard: str) -> Marker:
        return Marker.from_bytes(storage.read(self.record("done", shard)))

    def write_marker(self, shard: str, marker: Marker) -> None:
        self.write(self.record("done", shard), marker.to_bytes())

    def settled(self, shard: str) -> Marker:
        try:
            return Marker.from_bytes(storage.read(self.record("settled", shard)))
        except FileNotFoundError:
            return Marker()

    def reopen(self, shard: str, settled: Marker) -> None:
        """Have a worker do the items that `settled` leaves out. No row is touched."""
        self.write(self.record("settled", shard), settled.to_bytes())
        storage.remove(self.record("done", shard))

    def report_shard_done(self, shard: str) -> None:
        """Tell whoever shows the progress that a shard is done. Only the marker counts."""
        with contextlib.suppress(storage.StorageError):
            storage.write_unsynced(f"{self.scratch}/news/{shard}", b"done", self.scratch)

    def poll_done_shards(self) -> list[str]:
        """The shards announced since the last call, so that its cost does not grow with the job."""
        shards = storage.list_names(f"{self.scratch}/news")
        storage.map_in_threads(
            storage.remove, [f"{self.scratch}/news/{x}" for x in shards if x[0] != "."]
        )
        return shards

    def run(self) -> Run | None:
        url = f"{self.url}/{RUN_FILE}"
        try:
            return Run.from_bytes(storage.read(url))
        except (FileNotFoundError, NotADirectoryError):
            return None
        except ValueError as error:
            raise InputError(f"cannot use {url}: {error}") from error

    def require_run(self) -> Run:
        if (run := self.run()) is None:
            raise InputError(f"{self.url} is not a kpfcp dataset: it has no {RUN_FILE}")
        return run
