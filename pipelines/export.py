"""`kpfcp export`: a dataset's audio -> files."""

from __future__ import annotations

from collections.abc import Iterator
from pathlib import Path

from kpfcp_core.errors import InputError
from pipelines.progress import progress_bar
from transforms import storage
from transforms.audio.decode import Selection, open_clip
from transforms.audio.encode import Encoding, encode
from transforms.storage import parquet
from transforms.storage.dataset import Dataset
from transforms.storage.naming import Namer, file_name


def export(
    source: str,
    target: str,
    container: str,
    method: str | None = None,
    *,
    references: bool = False,
    overwrite: bool = False,
) -> int:
    """Write `target/<id>`, or `target/<method>/<id>` for several methods. Returns how many."""
    dataset, folder = Dataset(storage.normalise(source)), storage.normalise(target)
    settings = dataset.require_run().settings
    methods = settings.get("methods", [settings.get("method", "observed")])
    if method and method not in methods:
        raise InputError(f"{source} has no method {method!r}, only {', '.join(methods)}")
    wanted = [method] if method else methods[:1] if references else methods
    tables = dataset.tables("index") or dataset.tables("audio")
    if not tables:
        raise InputError(f"{source} holds no audio")
    namer, count = Namer(as_files=True), 0
    with progress_bar("Exporting", len(tables)) as show:
        for done, table in enumerate(tables):
            show(done)
            for name, its_method, audio in _clips(dataset, table, wanted, references):
                prefix = f"{its_method.replace(':', '-')}/" if len(wanted) > 1 else ""
                path = file_name(namer.claim(prefix + file_name(name)))
                _write(audio, f"{folder}/{path}.{container}", container, overwrite)
                count += 1
    return count


def _clips(
    dataset: Dataset, table: str, methods: list[str], references: bool
) -> Iterator[tuple[str, str, str | bytes]]:
    for index, found in enumerate(parquet.read(table, ["id", "method"]).to_pylist()):
        if found["method"] not in methods:
            continue
        row = parquet.row(table, index)
        cell = row.get("reference" if references else "audio")
        if isinstance(cell, dict):
            yield row["id"], row["method"], cell["bytes"]
        elif references:
            raise InputError(f"{dataset.url} holds no references")
        else:
            yield row["id"], row["method"], f"{dataset.url}/{row['path']}"


def _write(audio: str | bytes, url: str, container: str, overwrite: bool) -> None:
    """A file that is already there may only be replaced by its equal."""
    with storage.publishing(url) as draft:
        with open_clip(audio, Selection()) as clip, open(draft, "wb") as file:
            encode(clip.blocks(), Encoding(container, clip.rate, clip.channels, clip.depth), file)
        if not overwrite and storage.exists(url) and storage.read(url) != Path(draft).read_bytes():
            raise InputError(
                f"{url} exists, and differs: choose another folder, or use --overwrite"
            )
