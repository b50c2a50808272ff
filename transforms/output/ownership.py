"""Locks, checks, claims and clears an output folder, without harming what is already there."""

import contextlib
import fcntl
import os
from collections.abc import Iterator
from dataclasses import replace

import pyarrow as pa

from kpfcp_core.errors import InputError
from schemas.measures import MEASURE_TABLES
from schemas.plan import PLAN_FOLDER
from schemas.records import Marker
from schemas.run import RUN_FILE, Run
from schemas.tables import FAILURES, TABLES
from transforms import storage
from transforms.corpora.export.dataset_card import CARD_FILE
from transforms.corpora.export.folder_copy import remove_copies
from transforms.corpora.policies import choose_policy
from transforms.storage import parquet
from transforms.storage.audio_files import AudioFiles
from transforms.storage.dataset import Dataset
from transforms.storage.pruning import remove_audio

REPORT_FILE = "report.html"
SEGMENTAL_FOLDER = "segmental"
_NO_FAILURES = "none"
"""This shard is an empty table, so that `failures/` can be queried when nothing failed."""


def list_owned_paths(dataset: Dataset, *, offline: bool = False) -> list[str]:
    """List the files and folders that a job may write, replace or remove in its output.

    Anything else there is the user's. With `offline`, only the fixed names are listed.
    """
    fixed = (*TABLES, "_work", RUN_FILE, REPORT_FILE, CARD_FILE)
    paths = [f"{dataset.url}/{name}" for name in fixed]
    present = [] if offline else storage.list_names(dataset.url)
    for table in set(MEASURE_TABLES).intersection(present):
        paths += [dataset.get_table_url(table, shard) for shard in dataset.list_shards()]
    inner = Dataset(f"{dataset.url}/{SEGMENTAL_FOLDER}")
    return paths + (
        list_owned_paths(inner) if SEGMENTAL_FOLDER in present and inner.read_run() else []
    )


def check(dataset: Dataset, run: Run, overwrite: bool) -> Run | None:
    """Refuse a folder that this run may not take, or else return the run that it holds."""
    earlier = dataset.read_run()
    if not earlier:
        _check_unused(dataset, run)
    elif not overwrite:
        if earlier.columns != run.columns and choose_policy(earlier).may_change_columns(dataset):
            earlier = replace(earlier, columns=run.columns)
        check_same_settings(dataset, earlier, run)
    return earlier


def claim(dataset: Dataset, run: Run, overwrite: bool) -> None:
    """Take the locked folder for this run: new, emptied of our files, or last used the same way."""
    earlier = check(dataset, run, overwrite)
    if earlier:
        storage.remove_tree(f"{dataset.url}/{PLAN_FOLDER}")  # so that a job array's tasks stop
    if earlier and overwrite:
        clear(dataset, earlier)
    storage.remove_tree(dataset.scratch)
    if overwrite or not earlier:
        dataset.write(f"{dataset.url}/{RUN_FILE}", run.to_bytes())
    elif earlier.format_version < run.format_version:  # the older release would now misread it
        newer = replace(earlier, format_version=run.format_version)
        dataset.write(f"{dataset.url}/{RUN_FILE}", newer.to_bytes())
    if not storage.exists(empty := dataset.get_table_url("failures", _NO_FAILURES)):
        columns = [pa.nulls(0, x.type) for x in FAILURES]  # `empty_table` would import pandas
        parquet.write(empty, [pa.Table.from_arrays(columns, schema=FAILURES)], dataset.scratch)


def clear(dataset: Dataset, run: Run) -> None:
    """Remove what kpfcp wrote, and only that, in an order that is safe to kill and repeat.

    `_run.json` stays, so that a half-cleared folder is still recognised as a dataset.
    """
    audio_files = AudioFiles.from_settings(run.settings)
    for shard in dataset.list_shards():
        # The marker must not outlive the rows. But the failures must outlive the shard's items,
        # since nothing else tells that a file in a failed item's place is the user's.
        failures = Marker() if audio_files.container == "parquet" else read_failures(dataset, shard)
        if failed := failures.ids:
            dataset.reopen(shard, failures)
        else:
            storage.remove(dataset.get_record_url("settled", shard))
            storage.remove(dataset.get_record_url("done", shard))
        remove_audio(
            dataset, [x for x in dataset.read_items(shard) if x.id not in failed], audio_files
        )
        for table in (*TABLES, *MEASURE_TABLES):
            storage.remove(dataset.get_table_url(table, shard))
        if failed:
            dataset.write_items(shard, [])
    remove_copies(dataset)
    storage.remove_tree(f"{dataset.url}/_work/settled")  # or a new shard could inherit a record
    storage.remove_tree(f"{dataset.url}/_work")
    for name in (REPORT_FILE, CARD_FILE):
        storage.remove(f"{dataset.url}/{name}")
    inner = Dataset(f"{dataset.url}/{SEGMENTAL_FOLDER}")
    if inner_run := inner.read_run():
        clear(inner, inner_run)
        storage.remove(inner.get_table_url("failures", _NO_FAILURES))
        storage.remove(f"{inner.url}/{RUN_FILE}")


def read_failures(dataset: Dataset, shard: str) -> Marker:
    """Read a marker of only those failures in whose place any file is the user's."""
    with contextlib.suppress(ValueError):  # --overwrite must get past a damaged marker
        try:
            marker = dataset.read_marker(shard)
        except FileNotFoundError:
            marker = dataset.read_settled(shard)
        return Marker(failures=[x for x in marker.failures if not x.left_audio])
    return Marker()


def check_same_settings(
    dataset: Dataset, earlier: Run, run: Run, remedy: str = "--overwrite"
) -> None:
    """Refuse to add a run to one with other settings. `remedy` is the option that replaces it."""
    before = earlier.flatten_settings() | {"the input's columns": earlier.columns}
    now = run.flatten_settings() | {"the input's columns": run.columns}
    names = ["job"] if earlier.job != run.job else sorted(before.keys() | now.keys())
    changes = [
        f"{name} was {before.get(name)}, and is now {now.get(name)}"
        for name in names
        if before.get(name) != now.get(name)
    ]
    if changes:
        raise InputError(
            f"{dataset.url} holds a run with other settings: {'; '.join(changes)}. "
            f"Choose another folder, or replace that run with {remedy}"
        )


def _check_unused(dataset: Dataset, run: Run) -> None:
    measure_tables = ["segments"] if run.job == "segment" else []
    if run.job == "survey" or "score" in run.settings:
        measure_tables += ["survey", "quality"]
    for name in storage.list_names(dataset.url):
        url = f"{dataset.url}/{name}"
        occupied = name in (*TABLES, *measure_tables, "_work") and set(storage.list_names(url)) - {
            "tmp"
        }
        if occupied or name == REPORT_FILE:
            raise InputError(f"{url} exists, and kpfcp did not write it: choose another folder")


@contextlib.contextmanager
def lock(dataset: Dataset, *, shared: bool = False) -> Iterator[None]:
    """Make a local folder, and keep a second command out. The lock dies with the process.

    The tasks of a job array hold it `shared`, so they keep out only the other commands.
    """
    if not storage.is_local(dataset.url):
        yield
        return
    try:
        os.makedirs(dataset.url, exist_ok=True)
        handle = os.open(dataset.url, os.O_RDONLY)
    except OSError as error:
        cause = "it is a file" if isinstance(error, FileExistsError) else storage.error_text(error)
        raise storage.StorageError(f"cannot write to the folder {dataset.url}: {cause}") from error
    try:
        try:
            fcntl.flock(handle, (fcntl.LOCK_SH if shared else fcntl.LOCK_EX) | fcntl.LOCK_NB)
        except BlockingIOError as error:
            raise InputError(f"another kpfcp command is writing to {dataset.url}") from error
        except OSError:  # some network file systems have no locks
            pass
        yield
    finally:
        os.close(handle)
