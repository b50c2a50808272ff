"""The few figures that matter about a survey or a scored job, for the terminal and the page."""

from __future__ import annotations

import click
import numpy as np

from kpfcp_core.arrays import Real
from pipelines.report.measures import (
    HARMFUL_DNSMOS_FALL,
    HARMFUL_LOSS_DB,
    LIVE_C50_DB,
    LIVE_T60_S,
    MEASURES,
    Corpus,
    percentiles,
)
from pipelines.running.summary import length
from transforms.storage.dataset import Dataset


def print_headline(url: str) -> None:
    if corpus := Corpus.read(Dataset(url)):
        click.echo("\n".join(headline(corpus)))


def headline(corpus: Corpus) -> list[str]:
    lines = _of_scores(corpus) if corpus.method else _of_survey(corpus)
    if unknown := int(np.isnan(corpus.before["est_t60_s"]).sum()):
        lines.append(f"Too little speech for an estimate: {unknown:,} of {len(corpus):,}")
    return lines


def _of_survey(corpus: Corpus) -> list[str]:
    if not corpus.has("est_t60_s"):
        return []
    medians = [
        f"{MEASURES[name].title} {_median(name, corpus.before[name])}"
        for name in ("est_t60_s", "est_c50_db", "est_snr_db")
    ]
    return [
        f"Medians: {', '.join(medians)}",
        f"Needs drying (T60 over {LIVE_T60_S} s and C50 under {LIVE_C50_DB} dB): "
        + _part(corpus, corpus.live),
    ]


def _of_scores(corpus: Corpus) -> list[str]:
    medians = []
    for name in filter(corpus.has, ("est_t60_s", "est_snr_db", corpus.verdict)):
        both = ~np.isnan(corpus.change(name))
        before, after = (_median(name, x[name][both]) for x in (corpus.before, corpus.after))
        medians.append(f"{MEASURES[name].title} {before} -> {after}")
    signs = f"speech fell by over {HARMFUL_LOSS_DB} dB"
    signs += f", or DNSMOS by over {HARMFUL_DNSMOS_FALL}" if corpus.has("dnsmos") else ""
    harmed = f"Perhaps harmed ({signs}): {_part(corpus, corpus.harmed)}"
    return [f"Medians with {corpus.method}: {', '.join(medians)}", harmed] if medians else []


def _median(name: str, values: Real) -> str:
    return MEASURES[name].text(percentiles(values, (50,))[0])


def _part(corpus: Corpus, chosen: Real) -> str:
    count = f"{chosen.sum():,} of {len(corpus):,}"
    return f"{count}, {length(corpus.seconds[chosen].sum())}" if chosen.any() else count
