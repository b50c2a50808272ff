"""`kpfcp demo`: the whole chain, on speech that ships with the package."""

from __future__ import annotations

from pathlib import Path

import click

from pipelines.export import export
from pipelines.launch import Launch, Model
from pipelines.report import report
from pipelines.reproduce import run_experiments
from pipelines.running import output
from transforms import storage
from transforms.steps.method_set import MethodSet

_CLIPS = Path(__file__).with_name("demo_clips")


def demo(launch: Launch) -> int:
    folder = output.url_of(launch)
    click.echo("Putting speech, synthesised with flite, in simulated rooms, and drying it.")
    clips = []
    for clip in sorted(_CLIPS.glob("*.flac")):
        url = f"{folder}/clean/{clip.name}"
        if not (launch.dry_run or storage.exists(url)):
            storage.write(url, clip.read_bytes())
        clips.append(url if storage.exists(url) else str(clip))
    status = run_experiments(clips, launch, Model())
    if status is not None:
        for name, method in [("before", "observed"), ("after", MethodSet.configure().names[0])]:
            export(folder, f"{folder}/{name}", "wav", method, overwrite=launch.overwrite)
            click.echo(f"{name.capitalize() + ':':7} {folder}/{name}")
        report(folder)
    return status or 0
