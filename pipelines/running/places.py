"""Where a job reads and writes: enough of its URLs to check what its workers can reach."""

from __future__ import annotations

import itertools
from collections.abc import Iterable

from kpfcp_core.errors import InputError
from schemas.records import Item
from schemas.tables import TABLES
from transforms.storage.dataset import Dataset
from transforms.storage.locations import is_local, protocol_of

_A_BATCH = 8


class Places:
    def __init__(self, dataset: Dataset) -> None:
        self._owned = tuple(f"{dataset.url}/{name}/" for name in TABLES)
        self.urls = [dataset.url]
        """The output, then a sample of the inputs that has every protocol."""

    def add(self, items: Iterable[Item]) -> None:
        """Refuses an input that the output would overwrite."""
        urls = list(dict.fromkeys(itertools.chain.from_iterable(item.files for item in items)))
        if inside := next((url for url in urls if url.startswith(self._owned)), None):
            raise InputError(
                f"the input {inside} lies where the output goes: choose another folder"
            )
        self.urls += urls[:: len(urls) // _A_BATCH + 1]
        self.urls += {protocol_of(url): url for url in urls if "://" in url}.values()
        self.urls += itertools.islice(filter(is_local, urls), 1)
