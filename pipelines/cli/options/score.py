"""These options add the table `quality`: the built-in scores, word errors, and a user's own."""

import click

from pipelines.cli.options import flag
from pipelines.cli.options.groups import OptionGroup
from pipelines.job_options import ScoreOptions


def _build(
    score: bool,
    score_sample: float | None,
    asr: str | None,
    language: str | None,
    scorer: tuple[str, ...],
) -> ScoreOptions | None:
    if language is not None and asr is None:
        raise click.UsageError("--language is the recogniser's, so it needs --asr")
    if score_sample is not None and not 0 < score_sample <= 1:
        raise click.UsageError("--score-sample is a share above 0 and up to 1, such as 0.01 for 1%")
    if score or score_sample or asr is not None or scorer:
        sample = None if score_sample == 1 else score_sample
        return ScoreOptions(asr, language, tuple(dict.fromkeys(scorer)), sample)
    return None


score_options = OptionGroup(
    "score",
    _build,
    flag("--score", "Also measure before and after, with no reference: see OUT/quality."),
    click.option(
        "--score-sample",
        type=float,
        metavar="SHARE",
        help="Score only this share of the inputs, such as 0.01, chosen by their ids. "
        "Implies --score.",
    ),
    click.option(
        "--asr",
        metavar="MODEL",
        help="Also transcribe before and after, and count word errors. MODEL is a Whisper or CTC "
        "model's name on Hugging Face, or its folder. Implies --score.",
    ),
    click.option(
        "--language",
        metavar="CODE",
        help="The language for --asr, such as en.  [default: Whisper detects it]",
    ),
    click.option(
        "--scorer",
        multiple=True,
        metavar="python:MODULE:NAME",
        help="Also store what NAME(before, after, sample_rate) returns: a dict of numbers. "
        "It may be repeated. Implies --score.",
    ),
)
"""This gives a command its parameter `score: ScoreOptions | None`."""
