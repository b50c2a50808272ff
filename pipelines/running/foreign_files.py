"""Files that someone else put in a dataset's `audio/` folder. No job may replace or remove them."""

from __future__ import annotations

import functools
import re
from collections.abc import Iterable, Iterator

from kpfcp_core.errors import InputError
from pipelines.launch import Launch
from schemas.records import Item
from transforms import storage
from transforms.corpora.mirror import copied_names
from transforms.storage import parquet
from transforms.storage.dataset import Dataset

_REPEAT_SUFFIX = re.compile(r"~\d+(?=\.\w+$)")


def planned_items(dataset: Dataset, shard: str) -> Iterator[tuple[Item, bool]]:
    """Yield each item of a shard, and whether it failed, so that it has no audio."""
    try:
        marker = dataset.marker(shard)
    except FileNotFoundError:
        marker = dataset.settled(shard)
    except ValueError:  # --overwrite must get past a damaged marker
        marker = None
    failed = {failure.id for failure in marker.failures} if marker else set()
    return ((item, item.id in failed) for item in dataset.items(shard))


class ForeignFiles:
    """Refuses a job that would write where a file lies that kpfcp did not write."""

    def __init__(self, dataset: Dataset, launch: Launch, container: str) -> None:
        self._dataset, self._launch, self._container = dataset, launch, container
        self._run = None if container == "parquet" else dataset.run()
        self._unlisted = self._list_unlisted() if self._run else set()
        """The files that neither the index nor the record of copies names. Usually none."""
        # An id that is taken gains a suffix such as `~2`, but only once the plan is written.
        self._suffixed = {_REPEAT_SUFFIX.sub("", x): x for x in self._unlisted if "~" in x}

    def check_items(self, items: Iterable[Item]) -> None:
        for item in items if self._unlisted else ():
            wanted = self._dataset.audio_file(item.id, item.copy_as, self._container) or ""
            for path in (wanted, None if item.copy_as else self._suffixed.get(wanted)):
                if path in self._unlisted and (item.key, item.stamp) not in self._planned[1]:
                    self._check(path, item.source)

    def check_copies(self, files: dict[str, storage.Entry]) -> None:
        """Check the files that `--format same` copies as they are, given by their names."""
        for name, entry in files.items() if self._unlisted else ():
            self._check(f"audio/{name}", entry.url)

    def _check(self, path: str, source: str) -> None:
        if path in self._unlisted and path not in self._planned[0]:
            raise InputError(
                f"{self._dataset.url}/{path} exists, and kpfcp did not write it. The output of "
                f"{source} would replace it: move it elsewhere, or choose another output"
            )

    def _list_unlisted(self) -> set[str]:
        start = len(self._dataset.url) + 1
        paths = {entry.url[start:] for entry in storage.walk(f"{self._dataset.url}/audio")}
        if self._container in ("wav", "flac"):
            paths = {path for path in paths if path.endswith(f".{self._container}")}
        paths -= {f"audio/{name}" for name in copied_names(self._dataset)}
        for table in self._dataset.tables("index") if paths and not self._launch.overwrite else ():
            paths.difference_update(parquet.read(table, ["path"])["path"].to_pylist())
        return paths

    @functools.cached_property
    def _planned(self) -> tuple[set[str | None], set[tuple[str, str]]]:
        """The files that earlier runs may have written, and the inputs that get no new file."""
        assert self._run
        paths, settled, container = set(), set(), self._run.settings.get("format", "parquet")
        for shard in self._dataset.shards():
            for item, failed in planned_items(self._dataset, shard):
                if not failed:
                    paths.add(self._dataset.audio_file(item.id, item.copy_as, container))
                if not (self._launch.overwrite or (failed and self._launch.retry_failed)):
                    settled.add((item.key, item.stamp))
        return paths, settled
