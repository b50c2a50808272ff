"""`kpfcp dereverb`."""

from __future__ import annotations

import click

from kpfcp_core.settings import MAX_RATE, MIN_RATE
from pipelines.cli import options
from pipelines.cli.options.job import JobCommand, finish, launch_options
from pipelines.cli.options.model import model_options
from pipelines.job_options import FORMATS, SAME, JobOptions, ModelOptions


@click.command("dereverb", cls=JobCommand)
@click.argument("inputs", nargs=-1, required=True)
@options.output("A dataset's folder or, for one input file, a .wav or .flac file.")
@options.method
@click.option(
    "--format",
    "container",
    type=click.Choice([*FORMATS, SAME]),
    help="same makes OUT/audio a copy of the input folder.  [default: parquet]",
)
@click.option(
    "--sample-rate",
    type=click.IntRange(MIN_RATE, MAX_RATE),
    help="Of the output.  [default: the input's]",
)
@options.array
@options.channel
@options.score
@model_options
@launch_options
def command(
    inputs: tuple[str, ...],
    method: str,
    container: str | None,
    sample_rate: int | None,
    array: bool,
    channel: int | None,
    score: bool,
    model: ModelOptions,
    launch: JobOptions,
) -> int:
    """Take the reverberation out of recordings.

    INPUTS are files, folders, globs, lists (CSV, TSV, JSON Lines, .xlsx, paths), Parquet, tar or
    zip, or corpora: Kaldi, Lhotse, NeMo, Common Voice, LJSpeech, LibriSpeech, Hugging Face.
    """
    model = model.for_array(array)
    if container == SAME and (sample_rate is not None or channel is not None):
        raise click.UsageError("--format same keeps the rate and the channels of each file")
    _, dot, suffix = launch.output.lower().rpartition(".")
    to_file = bool(dot) and suffix in FORMATS[1:]
    if dot and not to_file:
        from pipelines.jobs.dereverb_file import names_a_file

        to_file = names_a_file(launch.output, container == SAME)
    if to_file:
        if len(inputs) > 1 or launch.beam_args or container not in (None, suffix, SAME):
            raise click.UsageError(
                f"-o {launch.output} takes one input file, and no other --format or runner: "
                "name a folder for more"
            )
        container = container or suffix
    if to_file and not launch.dry_run:
        from pipelines.jobs.dereverb_file import dereverb_file

        source, target = inputs[0], launch.output
        click.echo(
            dereverb_file(
                source,
                target,
                model,
                method,
                sample_rate,
                channel,
                launch.overwrite,
                score,
                same=container == SAME,
            )
        )
        return 0
    from pipelines.jobs.dereverb import dereverb
    from pipelines.report.headline import print_headline

    container = container or FORMATS[0]
    summary = dereverb(
        list(inputs), launch, model, method, container, sample_rate, channel, score=score
    )
    status = finish(summary)
    if summary and score:
        print_headline(summary.url)
    return status
