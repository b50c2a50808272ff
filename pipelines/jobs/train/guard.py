"""The check that `kpfcp train` will not replace a file that it reads."""

from __future__ import annotations

import contextlib
from collections.abc import Iterable

from kpfcp_core.errors import InputError
from kpfcp_core.training.loop import CHECKPOINT_FILE, WEIGHTS_FILE
from transforms import storage
from transforms.corpora.discovery.search import scan_inputs
from transforms.storage.locations import require_clients
from transforms.storage.overlap import refuse_overlap


def check_output(folder: str, weights: Iterable[str | None], data: Iterable[str | None]) -> None:
    """Raise InputError if the weights or the checkpoint would be written over an input."""
    folder = storage.normalise(folder)
    require_clients([folder])
    written = [f"{folder}/{name}" for name in (WEIGHTS_FILE, CHECKPOINT_FILE)]
    reads = [storage.normalise(url) for url in weights if url]
    # Audio and lists can have these names only through a link, which needs a local file.
    if storage.is_local(folder) and any(map(storage.exists, written)):
        for url in filter(None, data):
            with contextlib.suppress(InputError):  # gathering the data will report it
                found = scan_inputs([url])
                reads += [file for item in found.stream() for file in item.files] + found.opened
    refuse_overlap(reads, written, "choose another folder, or move the input out of this one")
