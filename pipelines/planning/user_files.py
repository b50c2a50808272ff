"""Protects the files that a user put in a dataset's `audio/` folder from being replaced."""

import functools
import itertools
import os
import re
from collections.abc import Iterable, Iterator

from kpfcp_core.errors import InputError
from pipelines.job_options import SAME, JobOptions
from pipelines.planning.hash_index import HashIndex, hash_each
from schemas.records import Item
from transforms import storage
from transforms.corpora.discovery.input_set import split_into_batches
from transforms.corpora.export.folder_copy import list_copied_names
from transforms.output.ownership import read_failures
from transforms.storage import parquet
from transforms.storage.audio_files import AudioFiles
from transforms.storage.dataset import Dataset
from transforms.storage.listing import iter_files_below

_REPEAT_SUFFIX = re.compile(r"~\d+(?=\.\w+$)")


def _list_through_links(folder: str) -> Iterator[str]:
    """Yield the relative path of every file below a folder, also behind links to folders."""
    if not storage.is_local(folder):
        yield from iter_files_below(folder)
        return
    for parent, folders, files in os.walk(folder):
        urls = [f"{parent}/{name}" for name in files]
        for link in filter(os.path.islink, (f"{parent}/{name}" for name in folders)):
            urls += [entry.url for entry in storage.walk(link)]
        yield from (url[len(folder) + 1 :] for url in urls)


class UserFiles:
    """Refuses a job that would write where a file lies that kpfcp did not write."""

    def __init__(self, dataset: Dataset, options: JobOptions, audio_files: AudioFiles) -> None:
        self._dataset, self._options, self._audio_files = dataset, options, audio_files
        self._run = None if audio_files.container == "parquet" else dataset.read_run()
        self._unlisted = self._list_unlisted() if self._run else set()
        """Neither the index nor the record of copies names these files. Usually there are none."""
        # An id that is taken gains a suffix such as `~2`, but only once the plan is written.
        self._suffixed = {_REPEAT_SUFFIX.sub("", x): x for x in self._unlisted if "~" in x}

    def check_items(self, items: Iterable[Item]) -> None:
        """Check the audio files that these inputs would get."""
        for item in items if self._unlisted else ():
            wanted = self._audio_files.list_paths(item.id, item.copy_as)
            for path in (*wanted, *(() if item.copy_as else map(self._suffixed.get, wanted))):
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
        tables = [] if self._options.overwrite else self._dataset.list_tables("index")
        rows = (x for url in tables for x in parquet.read(url, ["path"])["path"].to_pylist())
        copies = (f"audio/{name}" for name in list_copied_names(self._dataset))
        listed = HashIndex(hash_each(itertools.chain(rows, copies)))  # a few bytes for each file
        container = self._audio_files.container
        extension = "" if container == SAME else f".{container}"
        names = _list_through_links(f"{self._dataset.url}/audio")
        return {
            path
            for paths in split_into_batches(
                f"audio/{name}" for name in names if name.endswith(extension)
            )
            for path in itertools.compress(paths, listed.find(hash_each(paths)) < 0)
        }

    @functools.cached_property
    def _planned(self) -> tuple[set[str], set[tuple[str, str]]]:
        """List the files that earlier runs may have written, and inputs that get no new file."""
        assert self._run
        paths: set[str] = set()
        skipped, audio_files = set(), AudioFiles.from_settings(self._run.settings)
        for shard in self._dataset.list_shards():
            failed_ids = read_failures(self._dataset, shard).ids
            for item in self._dataset.read_items(shard):
                if not (failed := item.id in failed_ids):
                    paths.update(audio_files.list_paths(item.id, item.copy_as))
                if not (self._options.overwrite or (failed and self._options.retry_failed)):
                    skipped.add((item.key, item.stamp))
        return paths, skipped
