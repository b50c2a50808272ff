"""Where a job reads and writes: the two must not overlap, and its workers must reach both."""

from __future__ import annotations

import itertools
from collections.abc import Sequence

from pipelines.job_options import JobOptions
from pipelines.planning import output_folder
from pipelines.planning.foreign_files import ForeignFiles
from schemas.records import Item
from transforms.corpora.export.folder_copy import FolderCopy
from transforms.storage.dataset import Dataset
from transforms.storage.locations import is_local, normalise, protocol_of, require_clients
from transforms.storage.overlap import FileSet, refuse_overlap

_A_BATCH = 8


def check_weights(launch: JobOptions, weights: str | None) -> None:
    """Refuse weights that lie where the job writes. Only the launcher reads them."""
    if weights:
        dataset = Dataset(output_folder.get_output_url(launch))
        written = output_folder.owned_paths(dataset, offline=not is_local(dataset.url))
        refuse_overlap([normalise(weights)], written)


class JobUrls:
    """Checks a job's inputs as they are read, before anything is written or removed.

    With `offline`, the contents of the output are not looked at.
    """

    def __init__(
        self, dataset: Dataset, launch: JobOptions, container: str, *, offline: bool
    ) -> None:
        require_clients([dataset.url])
        self._written = FileSet(output_folder.owned_paths(dataset, offline=offline))
        self._foreign = ForeignFiles(dataset, launch, "parquet" if offline else container)
        self.urls = [dataset.url]
        """The output, then a sample of the inputs that has every protocol."""

    def add(self, items: Sequence[Item]) -> None:
        """Check a batch of the inputs that get rows."""
        self._add_files(items)
        self._foreign.check_items(items)

    def add_other_inputs(
        self, items: Sequence[Item], opened: Sequence[str], mirror: FolderCopy | None
    ) -> None:
        """Check the responses and noises, the files that only the launcher opens, and copies."""
        self._add_files(items)
        refuse_overlap(opened, self._written)
        require_clients({protocol_of(url): url for url in opened}.values())
        if mirror:
            refuse_overlap((entry.url for entry in mirror.others.values()), self._written)
            self._foreign.check_copies(mirror.others)

    def _add_files(self, items: Sequence[Item]) -> None:
        urls = list(dict.fromkeys(itertools.chain.from_iterable(item.files for item in items)))
        lists = {item.listed_in for item in items}
        refuse_overlap([*urls, *filter(None, lists)], self._written)
        remote = {protocol_of(url): url for url in urls if "://" in url}.values()
        require_clients(remote)
        self.urls += urls[:: len(urls) // _A_BATCH + 1]
        self.urls += remote
        self.urls += itertools.islice(filter(is_local, urls), 1)
