"""Declares the command `kpfcp dereverb`."""

import click

from kpfcp_core.settings import MAX_RATE, MIN_RATE
from pipelines.cli import options
from pipelines.cli.options.job import JobCommand, job_options, print_summary
from pipelines.cli.options.model import model_options
from pipelines.cli.options.score import score_options
from pipelines.executors.driver_process import start_driver_early
from pipelines.job_options import FORMATS, SAME, JobOptions, ModelOptions, ScoreOptions

_QUIETEST_LUFS = -60  # the standard's meter takes what lies 10 LU lower for silence


def _check_loudness(context: click.Context, option: click.Parameter, lufs: float | None) -> object:
    if lufs is not None and not _QUIETEST_LUFS <= lufs <= 0:
        raise click.BadParameter(f"{lufs:g} is not from {_QUIETEST_LUFS} to 0 LUFS, such as -23")
    return lufs


@click.command("dereverb", cls=JobCommand)
@click.argument("inputs", nargs=-1, required=True)
@options.output("A dataset's folder or, for one input file, a .wav or .flac file.")
@options.method
@options.methods("Each input gets a row for each.")
@click.option(
    "--format",
    "container",
    type=click.Choice([*FORMATS, SAME]),
    help="same makes OUT/audio a copy of the input folder.  [default: parquet]",
)
@click.option(
    "--sample-rate",
    type=click.IntRange(MIN_RATE, MAX_RATE),
    help="The output's rate in Hz.  [default: the input's]",
)
@options.flag("--mono", "Mix the channels into one, in a way that loses no talker.")
@click.option(
    "--loudness",
    type=float,
    metavar="LUFS",
    callback=_check_loudness,
    help="Bring each output to this loudness, such as -23, without clipping.",
)
@options.array
@options.channel
@score_options
@model_options
@job_options
def command(
    inputs: tuple[str, ...],
    method: str | None,
    methods: list[str] | None,
    container: str | None,
    sample_rate: int | None,
    mono: bool,
    loudness: float | None,
    array: bool,
    channel: int | None,
    score: ScoreOptions | None,
    model: ModelOptions,
    job: JobOptions,
) -> int:
    """Take the reverberation out of recordings.

    INPUTS are files, folders, globs, manifests (CSV, TSV, JSON Lines, .xlsx, paths), Parquet, tar
    or zip, or corpora: Kaldi, Lhotse, NeMo, Common Voice, LJSpeech, LibriSpeech, Hugging Face.
    """
    model = model.for_array(array)
    if methods and method is not None:
        raise click.UsageError("use --method or --methods, not both")
    several = methods if methods and len(set(methods)) > 1 else None
    method = methods[0] if methods else method
    if container == SAME and (sample_rate is not None or channel is not None or mono):
        raise click.UsageError("--format same keeps the rate and the channels of each file")
    _, dot, suffix = job.output.lower().rpartition(".")
    to_file = bool(dot) and suffix in FORMATS[1:]
    if dot and not to_file:
        from pipelines.jobs.dereverb_file import is_file_output

        to_file = is_file_output(job.output, container == SAME)
    if to_file:
        if len(inputs) > 1 or job.beam_args or container not in (None, suffix, SAME):
            raise click.UsageError(
                f"-o {job.output} takes one input file, and no other --format or runner: "
                "name a folder for more"
            )
        if job.plan_only:
            raise click.UsageError(f"-o {job.output} is one file: name a folder for --plan-only")
        if several:
            raise click.UsageError(
                f"-o {job.output} holds one method's output: name a folder to compare several"
            )
        container = container or suffix
    if to_file and not job.dry_run:
        from pipelines.jobs.dereverb_file import dereverb_file

        arguments = (inputs[0], job.output, model, method, sample_rate, channel)
        same = container == SAME
        click.echo(
            dereverb_file(
                *arguments,
                overwrite=job.overwrite,
                score=score,
                same=same,
                mono=mono,
                loudness_lufs=loudness,
                threads=job.workers,
            )
        )
        return 0
    if not (job.dry_run or job.plan_only):
        click.get_current_context().with_resource(start_driver_early(job.verbose))
    from pipelines.jobs.dereverb import dereverb

    container = container or FORMATS[0]
    summary = dereverb(
        list(inputs),
        job,
        model,
        several or method,
        container,
        sample_rate,
        channel,
        score=score,
        mono=mono,
        loudness_lufs=loudness,
    )
    if not score:
        return print_summary(summary)
    from pipelines.report.headline import print_headline  # only now, since it loads SciPy

    return print_summary(summary, print_headline)
