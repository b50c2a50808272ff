"""Files that someone else put in a dataset's `audio/` folder. No job may replace or remove them."""

from __future__ import annotations

import functools
import itertools
import os
import re
from collections.abc import Iterable, Iterator

from kpfcp_core.errors import InputError
from pipelines.job_options import SAME, JobOptions
from pipelines.planning.inputs import Index, hashes
from schemas.records import Item
from transforms import storage
from transforms.corpora.discovery.input_set import split_into_batches
from transforms.corpora.export.folder_copy import copied_names
from transforms.storage import parquet
from transforms.storage.dataset import Dataset
from transforms.storage.listing import files_below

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


def _list_through_links(folder: str) -> Iterator[str]:
    """Yield the relative path of every file below a folder, also behind links to folders."""
    if not storage.is_local(folder):
        yield from files_below(folder)
        return
    for parent, folders, files in os.walk(folder):
        urls = [f"{parent}/{name}" for name in files]
        for link in filter(os.path.islink, (f"{parent}/{name}" for name in folders)):
            urls += [entry.url for entry in storage.walk(link)]
        yield from (url[len(folder) + 1 :] for url in urls)


class ForeignFiles:
    """Refuses a job that would write where a file lies that kpfcp did not write."""

    def __init__(self, dataset: Dataset, launch: JobOptions, container: str) -> None:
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

    def check_copies(self, files: dict[str, storage.FileInfo]) -> None:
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
        tables = [] if self._launch.overwrite else self._dataset.tables("index")
        rows = (x for url in tables for x in parquet.read(url, ["path"])["path"].to_pylist())
        copies = (f"audio/{name}" for name in copied_names(self._dataset))
        listed = Index(hashes(itertools.chain(rows, copies)))  # a few bytes for each file
        ending = "" if self._container == SAME else f".{self._container}"
        names = _list_through_links(f"{self._dataset.url}/audio")
        return {
            path
            for paths in split_into_batches(
                f"audio/{name}" for name in names if name.endswith(ending)
            )
            for path in itertools.compress(paths, listed.find(hashes(paths)) < 0)
        }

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
