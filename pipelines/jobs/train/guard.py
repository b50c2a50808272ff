"""Checks that training will not replace a file that it reads."""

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
    written = [f"{storage.normalise(folder)}/{name}" for name in (WEIGHTS_FILE, CHECKPOINT_FILE)]
    advice = "choose another folder, or move the input out of this one"
    check_written_files(written, weights, data, advice)


def check_written_files(
    written: list[str], weights: Iterable[str | None], data: Iterable[str | None], advice: str
) -> None:
    """Raise InputError if one of the files to be written is among the weights or the data."""
    require_clients(written)
    reads = [storage.normalise(url) for url in weights if url]
    # Only a local link, or a file that the user named as the output, can also be part of the data.
    if any(storage.is_local(url) and storage.exists(url) for url in written):
        for url in filter(None, data):
            with contextlib.suppress(InputError):  # gathering the data will report it
                input_set = scan_inputs([url])
                reads += [file for item in input_set.stream() for file in item.files]
                reads += input_set.opened
    refuse_overlap(reads, written, advice)
