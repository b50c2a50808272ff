"""`kpfcp demo` runs the whole chain on speech that ships with the package."""

from pathlib import Path

import click

from kpfcp_core.methods.registry import INPUT_METHOD, list_recommended_methods
from pipelines.job_options import JobOptions, ModelOptions
from pipelines.jobs.export import export
from pipelines.jobs.reproduce import run_experiments
from pipelines.planning import output_folder
from pipelines.report import report
from transforms import storage
from transforms.storage.dataset import Dataset

_CLIPS = Path(__file__).parents[1] / "demo_clips"


def demo(options: JobOptions) -> int:
    folder = output_folder.get_output_url(options)
    click.echo("Putting speech, synthesised with flite, in simulated rooms, and drying it.")
    clips = []
    for clip in sorted(_CLIPS.glob("*.flac")):
        url = f"{folder}/clean/{clip.name}"
        if not (options.dry_run or storage.exists(url)):
            storage.write(url, clip.read_bytes())
        clips.append(url if storage.exists(url) else str(clip))
    earlier = None if options.overwrite else Dataset(folder).read_run()
    ranked, begun_with = (
        list_recommended_methods(),
        earlier and earlier.flatten_settings().get("methods"),
    )
    # A demo that an older release began keeps its methods.
    best = next((name for name in ranked if name in (begun_with or ())), ranked[0])
    status = run_experiments(clips, options, ModelOptions(), methods=("default", best))
    if status is not None:
        for name, method in [("before", INPUT_METHOD), ("after", best)]:
            export(folder, f"{folder}/{name}", "wav", method, overwrite=options.overwrite)
            click.echo(f"{name.capitalize() + ':':7} {folder}/{name}")
        report(folder)
    return status or 0
