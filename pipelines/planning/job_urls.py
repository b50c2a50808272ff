"""Checks that a job does not write where it reads, and samples the URLs that workers must reach."""

import itertools
from collections.abc import Sequence

from pipelines.job_options import JobOptions
from pipelines.planning import output_folder
from pipelines.planning.user_files import UserFiles
from schemas.records import Item
from transforms.corpora.export.folder_copy import FolderCopy
from transforms.output import ownership
from transforms.storage.audio_files import AudioFiles
from transforms.storage.dataset import Dataset
from transforms.storage.locations import get_protocol, is_local, normalise, require_clients
from transforms.storage.overlap import FileSet, refuse_overlap

_SAMPLES_PER_BATCH = 8


def check_weights(options: JobOptions, *weights: str | None) -> None:
    """Refuse weights or models that lie where the job writes."""
    if urls := [normalise(name) for name in weights if name]:
        dataset = Dataset(output_folder.get_output_url(options))
        written = ownership.list_owned_paths(dataset, offline=not is_local(dataset.url))
        refuse_overlap(urls, written)


class JobUrls:
    """Checks a job's inputs as they are read, before anything is written or removed.

    With `offline`, the contents of the output are not looked at.
    """

    def __init__(
        self, dataset: Dataset, options: JobOptions, audio_files: AudioFiles, *, offline: bool
    ) -> None:
        require_clients([dataset.url])
        self._written = FileSet(ownership.list_owned_paths(dataset, offline=offline))
        self._user_files = UserFiles(dataset, options, AudioFiles() if offline else audio_files)
        self.urls = [dataset.url]
        """This holds the output, then a sample of the inputs that has every protocol."""

    def add(self, items: Sequence[Item]) -> None:
        """Check a batch of the inputs that get rows."""
        self._add_files(items)
        self._user_files.check_items(items)

    def add_other_inputs(
        self, items: Sequence[Item], opened: Sequence[str], folder_copy: FolderCopy | None
    ) -> None:
        """Check the responses and noises, the files that no worker opens, and the copies."""
        self._add_files(items)
        refuse_overlap(opened, self._written)
        require_clients({get_protocol(url): url for url in opened}.values())
        if folder_copy:
            refuse_overlap((entry.url for entry in folder_copy.others.values()), self._written)
            self._user_files.check_copies(folder_copy.others)

    def _add_files(self, items: Sequence[Item]) -> None:
        urls = list(dict.fromkeys(itertools.chain.from_iterable(item.files for item in items)))
        manifests = {item.listed_in for item in items}
        refuse_overlap([*urls, *filter(None, manifests)], self._written)
        remote = {get_protocol(url): url for url in urls if "://" in url}.values()
        require_clients(remote)
        self.urls += urls[:: len(urls) // _SAMPLES_PER_BATCH + 1]
        self.urls += remote
        self.urls += itertools.islice(filter(is_local, urls), 1)
