"""Finds the finished items whose rows or files were deleted, from one listing of each folder."""

import functools
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from pipelines.planning.hash_index import HashIndex, hash_each
from schemas.records import Marker
from transforms import storage
from transforms.storage.dataset import Dataset
from transforms.storage.listing import iter_files_below


@dataclass
class JobOutputs:
    """The tables and audio files that a job writes for each input."""

    dataset: Dataset
    tables: Iterable[str] = ()
    container: str = "parquet"

    def find_deleted_ids(
        self, shard: str, fields: list[dict[str, Any]], marker: Marker
    ) -> set[str]:
        """Return the ids of the finished items that have lost a row or an audio file."""
        if not marker.seconds:
            return set()
        if not all(self._has_table(table, shard) for table in self.tables):
            return set(marker.seconds)
        if self.container == "parquet":
            return set()
        paths = {
            x["id"]: path
            for x in fields
            if x["id"] in marker.seconds
            and (path := self.dataset.get_audio_path(x["id"], x.get("copy_as"), self.container))
        }
        names = list(paths)
        unlisted = [
            names[at] for at in np.flatnonzero(self._files.find(hash_each(paths.values())) < 0)
        ]
        if storage.is_local(url := self.dataset.url):  # a disk may list a name in another case
            return {x for x in unlisted if not storage.exists(f"{url}/{paths[x]}")}
        return set(unlisted)

    def lacks_failures(self, shard: str, marker: Marker) -> bool:
        """Tell whether the shard has failures, and their table was deleted."""
        return bool(marker.failures) and not self._has_table("failures", shard)

    def _has_table(self, table: str, shard: str) -> bool:
        return self.dataset.get_table_url(table, shard) in self._table_files

    @functools.cached_property
    def _table_files(self) -> set[str]:
        return {
            url for table in (*self.tables, "failures") for url in self.dataset.list_tables(table)
        }

    @functools.cached_property
    def _files(self) -> HashIndex:
        return HashIndex(
            hash_each(f"audio/{name}" for name in iter_files_below(f"{self.dataset.url}/audio"))
        )
