"""Finds the finished items whose rows or files were deleted, from one listing of each folder."""

import functools
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from pipelines.planning.hash_index import HashIndex, hash_each
from schemas.records import Marker
from transforms import storage
from transforms.storage.audio_files import AudioFiles
from transforms.storage.dataset import Dataset
from transforms.storage.listing import iter_files_below


@dataclass
class JobOutputs:
    """The tables and audio files that a job writes for each input."""

    dataset: Dataset
    tables: Iterable[str] = ()
    audio_files: AudioFiles = field(default_factory=AudioFiles)

    def find_deleted_ids(
        self, shard: str, fields: list[dict[str, Any]], marker: Marker
    ) -> set[str]:
        """Return the ids of the finished items that have lost a row or an audio file."""
        if not marker.seconds:
            return set()
        if not all(self._has_table(table, shard) for table in self.tables):
            return set(marker.seconds)
        if self.audio_files.container == "parquet":
            return set()
        paths = {
            path: x["id"]
            for x in fields
            if x["id"] in marker.seconds
            for path in self.audio_files.list_paths(x["id"], x.get("copy_as"))
        }
        names = list(paths)
        unlisted = [names[at] for at in np.flatnonzero(self._files.find(hash_each(names)) < 0)]
        if storage.is_local(url := self.dataset.url):  # a disk may list a name in another case
            return {paths[x] for x in unlisted if not storage.exists(f"{url}/{x}")}
        return {paths[x] for x in unlisted}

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
