"""Scanning a job's inputs with the rules that the output dataset was begun with."""

import contextlib
import functools
from collections.abc import Container

import click
import pyarrow as pa

from pipelines.executors.registry import choose_executor
from pipelines.job_options import JobOptions
from pipelines.planning import output_folder
from pipelines.planning.summary import escape_for_terminal
from schemas.run import Run
from transforms import storage
from transforms.corpora.discovery.input_set import InputSet
from transforms.corpora.discovery.search import scan_inputs
from transforms.corpora.export.folder_copy import FolderCopy
from transforms.corpora.policies import choose_policy
from transforms.storage import last_modified
from transforms.storage.dataset import Dataset
from transforms.storage.last_modified import FirstSeenDates

_NOTES_SHOWN = 12


def read_resumed_run(options: JobOptions) -> Run | None:
    """Return the run that this command continues, or None if it starts afresh or only builds."""
    afresh = options.overwrite or (options.beam_args and choose_executor(options).is_dry_run())
    return None if afresh else Dataset(output_folder.get_output_url(options)).read_run()


def read_folder_copy(arguments: list[str], options: JobOptions) -> FolderCopy:
    """Find the files that `--format same` copies. Pass the result to `read_inputs`."""
    _compare_web_dates(url := output_folder.get_output_url(options), read_resumed_run(options))
    return FolderCopy.of(arguments, url)


def _compare_web_dates(url: str, resumed: Run | None) -> None:
    """Have web files' dates compared with this dataset's, until `Job.run` has read the inputs."""
    read = functools.partial(storage.read, f"{url}/{last_modified.RECORD_PATH}")
    last_modified.set_current_dates(FirstSeenDates.load(read) if resumed else FirstSeenDates())


def read_inputs(
    arguments: list[str],
    options: JobOptions,
    mirror: FolderCopy | None = None,
    *,
    array: bool = False,
    whole_recordings: bool = False,
) -> InputSet:
    """Find the inputs, unless a `mirror` has, and tell the user what was recognised."""
    dataset, resumed = Dataset(output_folder.get_output_url(options)), read_resumed_run(options)
    policy = choose_policy(resumed, whole_recordings=whole_recordings)
    if mirror:
        inputs = mirror.inputs
    else:
        _compare_web_dates(dataset.url, resumed)
        inputs = scan_inputs(arguments, dataset.url, policy=policy, array=array)
    inputs.arguments = [storage.normalise(argument) for argument in arguments]
    if resumed:
        _keep_columns(inputs, resumed)
    policy.restamp_misread(inputs, dataset, dry_run=options.dry_run)
    print_notes(inputs)
    return inputs


def print_notes(inputs: InputSet, skip: Container[str] = ()) -> None:
    new = (note for note in dict.fromkeys(inputs.notes) if note not in skip)
    notes = sorted(new, key=lambda note: not note.startswith("Warning"))
    for note in notes[:_NOTES_SHOWN]:
        click.echo(escape_for_terminal(note), err=True)
    if more := len(notes[_NOTES_SHOWN:]):
        click.echo(f"And {more} more like these.", err=True)


def _keep_columns(inputs: InputSet, resumed: Run) -> None:
    """Keep the dataset's one schema, though only some of its inputs may bring transcripts."""
    for name, dtype in resumed.columns.items():
        if dtype == str(pa.string()):
            inputs.keep_as_text(name)
        elif dtype == str(pa.float64()) and inputs.columns.get(name) == pa.int64():
            inputs.columns[name] = pa.float64()  # as when a bad row had the only fraction
    if left_out := sorted(inputs.layout_columns - resumed.columns.keys()):
        inputs.warn(
            f"the dataset was begun without the columns {', '.join(left_out)}, so they are "
            "left out. To have them, choose another folder or use --overwrite"
        )
    columns = {name: dtype for name, dtype in inputs.columns.items() if name not in left_out}
    for name in resumed.layout_columns or ():
        with contextlib.suppress(ValueError, KeyError):  # a nested type cannot be named
            columns.setdefault(name, pa.type_for_alias(resumed.columns[name]))
    order = [name for name in resumed.columns if name in columns]
    inputs.columns = {name: columns[name] for name in [*order, *columns]}
