"""`kpfcp demo`: the whole chain, on speech that ships with the package."""

from __future__ import annotations

from pathlib import Path

import click

from pipelines.job_options import JobOptions, ModelOptions
from pipelines.jobs.export import export
from pipelines.jobs.reproduce import run_experiments
from pipelines.planning import output_folder
from pipelines.report import report
from transforms import storage
from transforms.storage.dataset import Dataset

_CLIPS = Path(__file__).parents[1] / "demo_clips"
_BEST = "refined-offline"


def demo(launch: JobOptions) -> int:
    folder = output_folder.get_output_url(launch)
    click.echo("Putting speech, synthesised with flite, in simulated rooms, and drying it.")
    clips = []
    for clip in sorted(_CLIPS.glob("*.flac")):
        url = f"{folder}/clean/{clip.name}"
        if not (launch.dry_run or storage.exists(url)):
            storage.write(url, clip.read_bytes())
        clips.append(url if storage.exists(url) else str(clip))
    earlier = None if launch.overwrite else Dataset(folder).run()
    # A demo that an older release began keeps its methods.
    best = "refined" if earlier and _BEST not in earlier.flat().get("methods", []) else _BEST
    status = run_experiments(clips, launch, ModelOptions(), own=("default", best))
    if status is not None:
        for name, method in [("before", "observed"), ("after", best)]:
            export(folder, f"{folder}/{name}", "wav", method, overwrite=launch.overwrite)
            click.echo(f"{name.capitalize() + ':':7} {folder}/{name}")
        report(folder)
    return status or 0
