"""The main figures of a survey or a scored job, for the terminal and the page."""

import click
import numpy as np

from kpfcp_core.array_types import RealArray
from kpfcp_core.metrics import SCORERS
from kpfcp_core.metrics.scorer import Column, list_columns
from pipelines.planning.summary import escape_for_terminal, format_duration
from pipelines.report.comparison import format_gain, format_mean, tabulate_methods
from pipelines.report.measures import (
    HARMFUL_DNSMOS_FALL,
    HARMFUL_LOSS_DB,
    REVERBERANT_C50_DB,
    REVERBERANT_T60_S,
    Measures,
    compute_percentiles,
)
from pipelines.report.terminal import print_rows
from pipelines.report.word_errors import WordCounts
from schemas.run import Run
from transforms.storage.dataset import Dataset


def print_headline(url: str) -> None:
    dataset = Dataset(url)
    print_figures(dataset.require_run(), Measures.read(dataset), WordCounts.read(dataset))


def print_figures(run: Run, measures: Measures | None, counts: WordCounts | None) -> None:
    if note := describe_sample(run, measures):
        click.echo(note)
    if measures:
        print_measures(measures)
    for line in counts.format_lines() if counts else ():
        click.echo(escape_for_terminal(line))


def describe_sample(run: Run, measures: Measures | None) -> str | None:
    """Say that `--score-sample` left inputs out of the figures, if it did."""
    if (share := run.settings.get("score", {}).get("sample")) is None:
        return None
    sample = f"a sample of about {100 * share:g}% of the inputs"
    if not measures:
        return f"Nothing was scored, since no finished input is in {sample}."
    size = f"{len(measures):,} of them, {format_duration(measures.seconds.sum())}"
    return f"Only {sample} was scored: {size}. The figures of --score describe that sample."


def print_measures(measures: Measures) -> None:
    if len(measures.afters) > 1:
        print_rows(tabulate_methods(measures))
    click.echo("\n".join(map(escape_for_terminal, format_headline(measures))))


def format_headline(measures: Measures) -> list[str]:
    """Return the main figures, or the notes to the table that has them for several methods."""
    if len(measures.afters) > 1:
        lines = [f"Perhaps harmed: {_describe_harm(measures)}"]
    else:
        lines = _format_quality(measures) if measures.method else _format_survey(measures)
    lines += _format_user_scores(measures)
    if measures.unestimated:
        lines.append(
            f"Too little speech for an estimate: {measures.unestimated:,} of {len(measures):,}"
        )
    if measures.speechless:
        lines.append(f"With no speech, and left out of the figures: {measures.speechless:,}")
    return lines


def _format_survey(measures: Measures) -> list[str]:
    if not measures.has("est_t60_s"):
        return []
    columns = (measures.columns[name] for name in ("est_t60_s", "est_c50_db", "est_snr_db"))
    medians = [f"{x.title} {_format_median(x, measures.before[x.name])}" for x in columns]
    return [
        f"Medians: {', '.join(medians)}",
        f"Needs drying (T60 over {REVERBERANT_T60_S} s and C50 under {REVERBERANT_C50_DB} dB): "
        + _format_count(measures, measures.needs_drying),
    ]


def _format_quality(measures: Measures) -> list[str]:
    medians, sides = [], (measures.before, measures.after)
    for name in filter(measures.has, ("est_t60_s", "est_snr_db", measures.ranking_column)):
        column = measures.columns[name]
        values = (_format_median(column, side[name]) for side in sides)
        medians.append(f"{column.title} {' -> '.join(values)}")
    if not medians:
        return []
    title = measures.columns[measures.ranking_column].title
    means = " -> ".join(format_mean(measures, side) for side in sides)
    return [
        f"Medians with {measures.method}: {', '.join(medians)}",
        f"Mean {title}: {means} ({format_gain(measures)})",
        f"Perhaps harmed ({_describe_harm(measures)}): {_format_count(measures, measures.harmed)}",
    ]


def _format_user_scores(measures: Measures) -> list[str]:
    """Give each method's mean of each `--scorer` column, and say if some inputs have no value."""
    lines, built_in = [], list_columns(SCORERS)
    for column in (x for x in measures.columns.values() if x not in built_in):
        for method, after in measures.afters.items():
            known = (values := after[column.name])[~np.isnan(values)]
            mean = column.format(known.mean(dtype=float) if len(known) else None)
            lines.append(f"Mean {column.title} with {method}: {mean}")
            if len(known) < len(values):
                lines[-1] += f", over {len(known):,} of {len(values):,} (see the column reason)"
    return lines


def _describe_harm(measures: Measures) -> str:
    signs = f"speech fell by over {HARMFUL_LOSS_DB} dB"
    return signs + (f", or DNSMOS by over {HARMFUL_DNSMOS_FALL}" if measures.has("dnsmos") else "")


def _format_median(column: Column, values: RealArray) -> str:
    return column.format(compute_percentiles(values, (50,))[0])


def _format_count(measures: Measures, chosen: RealArray) -> str:
    count = f"{chosen.sum():,} of {len(measures):,}"
    return f"{count}, {format_duration(measures.seconds[chosen].sum())}" if chosen.any() else count
