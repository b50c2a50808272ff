"""`kpfcp export` writes a dataset's audio as files, alone or with a layout's manifests."""

import contextlib
import os
from collections.abc import Iterator

import click

from kpfcp_core.cores import count_usable_cores
from kpfcp_core.errors import InputError
from kpfcp_core.methods.registry import INPUT_METHOD
from pipelines.planning.summary import escape_for_terminal
from pipelines.progress import progress_bar
from transforms import storage
from transforms.corpora.export.checks import check_plan
from transforms.corpora.export.drafts import STAGING_FOLDER
from transforms.corpora.export.machine_text import TRANSCRIBER, MachineTranscripts
from transforms.corpora.export.plan import AUDIO_ONLY, ExportPlan
from transforms.corpora.export.sources import describe_gaps
from transforms.corpora.export.splits import Contents
from transforms.corpora.export.staging import Staging
from transforms.corpora.layouts import LAYOUTS
from transforms.output import ownership
from transforms.storage.dataset import Dataset
from transforms.storage.locations import get_protocol


def export(
    source: str,
    target: str,
    container: str,
    method: str | None = None,
    *,
    references: bool = False,
    overwrite: bool = False,
    layout: str | None = None,
    where: str | None = None,
    workers: int | None = None,
) -> int:
    """Write below `target`, or `target/<method>` for several methods, and count the utterances.

    If this raises InputError, the target is as it was. After any other error, or a kill, the
    same call goes on from what was finished.
    """
    if not target:
        raise InputError("the output's name is empty")
    dataset = Dataset(storage.normalise(source))
    settings = dataset.require_run().settings
    methods = settings.get("methods", [settings.get("method", INPUT_METHOD)])
    if method and method not in methods:
        raise InputError(f"{source} has no method {method!r}, only {', '.join(methods)}")
    wanted = [method] if method else methods[:1] if references else methods
    writer = LAYOUTS[layout].write if layout else AUDIO_ONLY
    assert writer
    if writer.container not in (None, container):
        raise InputError(f"--layout {layout} holds only {writer.container}: leave out --format")
    asr = settings.get("score", {}).get("asr") if layout else None
    transcripts = MachineTranscripts(dataset, str(asr["model"])) if asr else None
    contents = Contents(dataset, references=references, where=where, transcripts=transcripts)
    gaps = describe_gaps(contents)
    if not contents.splits and not contents.left_out_count:
        makes_audio = not any(map(dataset.list_tables, ("scores", "survey", "segments")))
        raise InputError(f"{source} holds no audio" + (f". {gaps}" if gaps and makes_audio else ""))
    selection = None if where is None else _describe_selection(contents, wanted)
    url = storage.normalise(target)
    if "memory" in (get_protocol(url), get_protocol(dataset.url)):  # no other process can see it
        workers = 1
    with _lock_folder(url), contextlib.closing(Staging(url, overwrite=overwrite)) as staging:
        plan = ExportPlan(contents, wanted, writer, container, staging)
        check_plan(plan, staging)
        if gaps:
            _warn(f"Warning: {gaps}")
        _write(plan, staging, workers or count_usable_cores())
    if selection:
        click.echo(selection)
    if transcripts and (count := sum(part.split.machine_transcripts for part in plan.parts)):
        _warn(
            f"{count} of {len(plan)} transcripts are a machine's, by {transcripts.model}, and may "
            f"be wrong. `{TRANSCRIBER}` marks them"
        )
    if left_out := dict.fromkeys(x for part in plan.parts for x in part.split.columns.left_out):
        _warn(f"Columns that this layout cannot hold: {', '.join(left_out)}")
    for problem, (count, first) in staging.warnings.items():
        more = f" and {count - 1} more" if count > 1 else ""
        _warn(f"Warning: {problem}: {first}{more}")
    return len(plan)


def _describe_selection(contents: Contents, methods: list[str]) -> str:
    """Say how many of these methods' rows `--where` keeps. Raise InputError if it keeps none."""
    splits = [split for method in methods for split in contents.splits.get(method, {}).values()]
    count, hours = sum(map(len, splits)), sum(split.seconds for split in splits) / 3600
    all_count = count + sum(contents.left_out_count[method] for method in methods)
    all_hours = hours + sum(contents.left_out_seconds[method] for method in methods) / 3600
    digits = 2 if hours >= 1 else 4
    text = f"--where kept {count} of {all_count} rows, "
    text += f"{hours:.{digits}f} of {all_hours:.{digits}f} hours"
    if not count:
        raise InputError(f"{text}, so nothing was exported. A null passes no comparison")
    return text


def _warn(text: str) -> None:
    click.echo(escape_for_terminal(text), err=True)


def _write(plan: ExportPlan, staging: Staging, workers: int) -> None:
    is_resumed = staging.prepare(batch.key for batch in plan.batches())
    if is_resumed:
        _warn("Going on with the export that was stopped")
    try:
        with progress_bar("Exporting", plan.count_audio_files()) as show:
            plan.write(workers, show)
        plan.contents.check_unchanged()
        staging.commit()
    except BaseException as error:
        if isinstance(error, InputError) and not is_resumed:
            staging.discard()
        else:
            _warn(
                f"What is finished waits in {staging.url}/{STAGING_FOLDER}: run the same command "
                "again to go on from there"
            )
        raise
    staging.discard()


@contextlib.contextmanager
def _lock_folder(url: str) -> Iterator[None]:
    """Keep other commands out of the folder. If it is new and stays empty, it is removed again."""
    new_folders, folder = [], url
    while storage.is_local(url) and not os.path.lexists(folder):
        new_folders.append(folder)
        folder = os.path.dirname(folder)
    with ownership.lock(Dataset(url)):
        try:
            yield
        except BaseException:
            with contextlib.suppress(OSError):
                for folder in new_folders:
                    os.rmdir(folder)
            raise
