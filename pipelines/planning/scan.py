"""Scanning a job's inputs with the rules that the output dataset was begun with."""

from __future__ import annotations

import contextlib
import functools
import json
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace

import click
import pyarrow as pa

from pipelines.executors.runners import Runner
from pipelines.job_options import JobOptions
from pipelines.planning import output_folder
from pipelines.planning.summary import escape_for_terminal
from schemas.records import Item
from schemas.run import Run
from transforms import storage
from transforms.audio.structure import has_misleading_header
from transforms.corpora.discovery.input_set import InputSet, hash_json
from transforms.corpora.discovery.search import scan_inputs
from transforms.corpora.export.folder_copy import FolderCopy
from transforms.storage import web_dates
from transforms.storage.dataset import Dataset
from transforms.storage.web_dates import FirstDates

_MISREAD_FILE = "_work/misread.json"
_NOTES_SHOWN = 12


def resumed_run(launch: JobOptions) -> Run | None:
    """Return the run that this command continues, or None if it starts afresh or only builds."""
    afresh = launch.overwrite or (launch.beam_args and Runner.parse(launch).builds_only)
    return None if afresh else Dataset(output_folder.get_output_url(launch)).run()


def read_mirror(arguments: list[str], launch: JobOptions) -> FolderCopy:
    """Find the files that `--format same` copies. Pass the result to `read_inputs`."""
    _compare_web_dates(url := output_folder.get_output_url(launch), resumed_run(launch))
    return FolderCopy.of(arguments, url)


def _compare_web_dates(url: str, earlier: Run | None) -> None:
    """Until `Job.run` has read the inputs, web files' dates are compared with this dataset's."""
    read = functools.partial(storage.read, f"{url}/{web_dates.RECORD}")
    web_dates.compare_with(FirstDates.load(read) if earlier else FirstDates())


def read_inputs(
    arguments: list[str],
    launch: JobOptions,
    mirror: FolderCopy | None = None,
    *,
    array: bool = False,
) -> InputSet:
    """Find the inputs, unless a `mirror` has, and tell the user what was recognised."""
    dataset, earlier = Dataset(output_folder.get_output_url(launch)), resumed_run(launch)
    version_1 = earlier is not None and earlier.layout_columns is None
    if mirror:
        found = mirror.found
    else:
        _compare_web_dates(dataset.url, earlier)
        found = scan_inputs(arguments, dataset.url, version_1=version_1, array=array)
    found.arguments = [storage.normalise(argument) for argument in arguments]
    if earlier:
        _keep_columns(found, earlier)
    if version_1 and (misread := _misread(dataset, remember=not launch.dry_run)):
        found.parts = [functools.partial(_restamped, part, misread) for part in found.parts]
    print_notes(found)
    return found


def print_notes(found: InputSet) -> None:
    notes = sorted(dict.fromkeys(found.notes), key=lambda note: not note.startswith("Warning"))
    for note in notes[:_NOTES_SHOWN]:
        click.echo(escape_for_terminal(note), err=True)
    if more := len(notes[_NOTES_SHOWN:]):
        click.echo(f"And {more} more like these.", err=True)


def _keep_columns(found: InputSet, earlier: Run) -> None:
    """A dataset's tables have one schema, though only some of its inputs bring transcripts."""
    if lost := sorted(found.layout_columns - earlier.columns.keys()):
        found.warn(
            f"the dataset was begun without the columns {', '.join(lost)}, so they are left out. "
            "To have them, choose another folder or use --overwrite"
        )
    columns = {name: kind for name, kind in found.columns.items() if name not in lost}
    for name in earlier.layout_columns or ():
        with contextlib.suppress(ValueError, KeyError):  # a nested type cannot be named
            columns.setdefault(name, pa.type_for_alias(earlier.columns[name]))
    order = [name for name in earlier.columns if name in columns]
    found.columns = {name: columns[name] for name in [*order, *columns]}


def _misread(dataset: Dataset, *, remember: bool) -> set[str]:
    """The files of which format 1's release read only a part. They are looked for once."""
    url = f"{dataset.url}/{_MISREAD_FILE}"
    with contextlib.suppress(FileNotFoundError):
        return set(json.loads(storage.read(url)))
    misread: set[str] = set()
    all_seen = True
    for shard in dataset.shards("done"):
        files = list({item.source for item in dataset.items(shard) if item.source in item.files})
        verdicts = dict(
            zip(files, storage.map_in_threads(has_misleading_header, files), strict=True)
        )
        misread |= {file for file in files if verdicts[file]}
        all_seen = all_seen and None not in verdicts.values()
    if remember and all_seen:
        dataset.write(url, json.dumps(sorted(misread)).encode())
    return misread


def _restamped(part: Callable[[], Iterable[Item]], misread: set[str]) -> Iterator[Item]:
    for item in part():
        yield (
            replace(item, stamp=hash_json(item.stamp, "whole")) if item.source in misread else item
        )
