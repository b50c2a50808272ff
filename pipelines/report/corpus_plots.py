"""The figures of a survey or a scored job. They show bins, so any number of rows costs the same."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm

from kpfcp_core.arrays import Real
from pipelines.report.measures import HARMFUL_LOSS_DB, MEASURES, Corpus, percentiles
from pipelines.report.plots import new_figure, to_png

_EDGES = {"est_t60_s": np.linspace(0, 1.6, 17), "est_snr_db": np.linspace(-5, 45, 21)}
_BEFORE, _AFTER = "#4878a8", "#e08a3c"
_CELLS = 40


def hours(corpus: Corpus) -> bytes:
    """How much audio there is at each T60, at each SNR, and at each pair of them."""
    total_s = corpus.seconds.sum()
    size, unit = (3600, "Hours") if total_s >= 3600 else (60, "Minutes")
    amounts = corpus.seconds / size
    figure, axes = new_figure(3, 3.1)
    for axis, (name, edges) in zip(axes, _EDGES.items(), strict=False):
        _bars(axis, corpus.before[name], edges, amounts, fill=True, color=_BEFORE, label="Before")
        if corpus.after:
            _bars(axis, corpus.after[name], edges, amounts, color=_AFTER, lw=2, label="After")
            axis.legend(frameon=False)
        axis.set(xlabel=MEASURES[name].label, ylabel=unit)
    known = ~np.isnan(corpus.before["est_t60_s"])
    t60_s, snr_db = (
        corpus.before[x][known].astype(float).clip(*_EDGES[x][[0, -1]]) for x in _EDGES
    )
    cells = axes[2].hist2d(
        t60_s, snr_db, [*_EDGES.values()], weights=amounts[known], cmin=1e-12, vmin=0, cmap="YlGnBu"
    )[3]
    axes[2].set(xlabel=MEASURES["est_t60_s"].label, ylabel=MEASURES["est_snr_db"].label)
    figure.colorbar(cells, label=f"{unit}, before" if corpus.after else unit)
    return to_png(figure)


def changes(corpus: Corpus) -> bytes:
    """Each score before against after, and the speech that went."""
    names = [x for x in ("dnsmos", "srmr", "est_c50_db") if corpus.has(x)]
    figure, axes = new_figure(len(names) + 1, 2.9)
    for axis, name in zip(axes, names, strict=False):
        known = ~np.isnan(corpus.change(name))
        both = np.stack([corpus.before[name][known], corpus.after[name][known]], dtype=float)
        axis.set(title=MEASURES[name].label, xlabel="Before", ylabel="After")
        if known.any():
            low, high = percentiles(both.ravel(), (0.1, 99.9)) + np.array([-0.2, 0.2])
            edges = np.linspace(low, high, _CELLS + 1)
            axis.hist2d(*both.clip(low, high), edges, cmin=1, norm=LogNorm(0.03), cmap="Blues")
            axis.plot([low, high], [low, high], color="black", linewidth=0.8)
    lost, ones = corpus.after["speech_lost_db"], np.ones(len(corpus))
    _bars(axes[-1], lost, np.linspace(0, 40, 41), ones, fill=True, color=_BEFORE)
    axes[-1].axvline(HARMFUL_LOSS_DB, color="#c44", linestyle="--")
    axes[-1].set(title=MEASURES["speech_lost_db"].label, ylabel="Utterances")
    axes[-1].set_yscale("symlog", linthresh=1)  # the few that were erased must show
    axes[-1].yaxis.set_major_formatter("{x:,.0f}")
    return to_png(figure)


def _bars(axis: Axes, values: Real, edges: Real, amounts: Real, **style: Any) -> None:
    """What lies beyond the edges counts in the outer bins."""
    known = ~np.isnan(values)
    inside = values[known].astype(float).clip(edges[0], edges[-1])
    axis.stairs(np.histogram(inside, edges, weights=amounts[known])[0], edges, **style)
