"""`kpfcp export` writes a dataset's audio as files, alone or with a layout's manifests."""

import contextlib
import itertools
import os
from collections.abc import Iterator

import click

from kpfcp_core.errors import InputError
from kpfcp_core.methods.registry import INPUT_METHOD
from pipelines.planning.summary import escape_for_terminal
from pipelines.progress import progress_bar
from transforms import storage
from transforms.corpora.export.checks import check_plan
from transforms.corpora.export.plan import AUDIO_ONLY, ExportPlan
from transforms.corpora.export.sources import describe_gaps
from transforms.corpora.export.splits import Contents
from transforms.corpora.export.staging import Staging
from transforms.corpora.layouts import LAYOUTS
from transforms.output import ownership
from transforms.storage import parquet
from transforms.storage.dataset import Dataset


def export(
    source: str,
    target: str,
    container: str,
    method: str | None = None,
    *,
    references: bool = False,
    overwrite: bool = False,
    layout: str | None = None,
) -> int:
    """Write below `target`, or `target/<method>` for several methods, and count the utterances.

    If this raises InputError, the target is as it was.
    """
    if not target:
        raise InputError("the output's name is empty")
    dataset = Dataset(storage.normalise(source))
    settings = dataset.require_run().settings
    methods = settings.get("methods", [settings.get("method", INPUT_METHOD)])
    if method and method not in methods:
        raise InputError(f"{source} has no method {method!r}, only {', '.join(methods)}")
    wanted = [method] if method else methods[:1] if references else methods
    contents = Contents(dataset, references=references)
    gaps = describe_gaps(contents)
    if not contents.splits:
        makes_audio = not any(map(dataset.list_tables, ("scores", "survey", "segments")))
        raise InputError(f"{source} holds no audio" + (f". {gaps}" if gaps and makes_audio else ""))
    writer = LAYOUTS[layout].write if layout else AUDIO_ONLY
    assert writer
    with _lock_folder(url := storage.normalise(target)):
        staging = Staging(url, overwrite=overwrite)
        plan = ExportPlan(contents, wanted, writer, container, staging)
        check_plan(plan, staging)
        if gaps:
            _warn(f"Warning: {gaps}")
        _write(plan, staging)
    if left_out := dict.fromkeys(x for part in plan.parts for x in part.split.columns.left_out):
        _warn(f"Columns that this layout cannot hold: {', '.join(left_out)}")
    for problem, (count, first) in staging.warnings.items():
        more = f" and {count - 1} more" if count > 1 else ""
        _warn(f"Warning: {problem}: {first}{more}")
    return len(plan)


def _warn(text: str) -> None:
    click.echo(escape_for_terminal(text), err=True)


def _write(plan: ExportPlan, staging: Staging) -> None:
    staging.discard()
    try:
        with progress_bar("Exporting", len(plan)) as show:
            done = itertools.count()
            plan.contents.on_row = lambda: show(next(done))
            plan.write()
        plan.contents.check_unchanged()
        staging.commit(plan.manifests())
    finally:
        parquet.clear_cache()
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
