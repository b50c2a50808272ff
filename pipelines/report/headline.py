"""The main figures of a survey or a scored job, for the terminal and the page."""

import click
import numpy as np

from kpfcp_core.array_types import RealArray
from kpfcp_core.metrics.scorer import Column
from pipelines.planning.summary import format_duration
from pipelines.report.measures import (
    HARMFUL_DNSMOS_FALL,
    HARMFUL_LOSS_DB,
    REVERBERANT_C50_DB,
    REVERBERANT_T60_S,
    Measures,
    compute_percentiles,
)
from transforms.storage.dataset import Dataset


def print_headline(url: str) -> None:
    if measures := Measures.read(Dataset(url)):
        click.echo("\n".join(format_headline(measures)))


def format_headline(measures: Measures) -> list[str]:
    lines = _format_quality(measures) if measures.method else _format_survey(measures)
    if unknown := int(np.isnan(measures.before["est_t60_s"]).sum()):
        lines.append(f"Too little speech for an estimate: {unknown:,} of {len(measures):,}")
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
    medians = []
    for name in filter(measures.has, ("est_t60_s", "est_snr_db", measures.ranking_column)):
        column, both = measures.columns[name], ~np.isnan(measures.compute_change(name))
        sides = (_format_median(column, x[name][both]) for x in (measures.before, measures.after))
        medians.append(f"{column.title} {' -> '.join(sides)}")
    signs = f"speech fell by over {HARMFUL_LOSS_DB} dB"
    signs += f", or DNSMOS by over {HARMFUL_DNSMOS_FALL}" if measures.has("dnsmos") else ""
    harmed = f"Perhaps harmed ({signs}): {_format_count(measures, measures.harmed)}"
    return [f"Medians with {measures.method}: {', '.join(medians)}", harmed] if medians else []


def _format_median(column: Column, values: RealArray) -> str:
    return column.format(compute_percentiles(values, (50,))[0])


def _format_count(measures: Measures, chosen: RealArray) -> str:
    count = f"{chosen.sum():,} of {len(measures):,}"
    return f"{count}, {format_duration(measures.seconds[chosen].sum())}" if chosen.any() else count
