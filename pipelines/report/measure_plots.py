"""The plots of a survey or a scored job. They show bins, so any number of rows costs the same."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm

from kpfcp_core.array_types import RealArray
from pipelines.report.measures import HARMFUL_LOSS_DB, Measures, compute_percentiles
from pipelines.report.plots import make_figure, to_png

_EDGES = {"est_t60_s": np.linspace(0, 1.6, 17), "est_snr_db": np.linspace(-5, 45, 21)}
_BLUE, _ORANGE = "#4878a8", "#e08a3c"
_CELLS = 40


def plot_hours(measures: Measures) -> bytes:
    """Plot how much audio there is at each T60, at each SNR, and at each pair of them."""
    total_s = measures.seconds.sum()
    size, unit = (3600, "Hours") if total_s >= 3600 else (60, "Minutes")
    amounts = measures.seconds / size
    figure, axes = make_figure(3, 3.1)
    for axis, (name, edges) in zip(axes, _EDGES.items(), strict=False):
        _draw(axis, measures.before[name], edges, amounts, fill=True, color=_BLUE, label="Before")
        if measures.after:
            _draw(axis, measures.after[name], edges, amounts, color=_ORANGE, lw=2, label="After")
            axis.legend(frameon=False)
        axis.set(xlabel=measures.columns[name].label, ylabel=unit)
    known = ~np.isnan(measures.before["est_t60_s"])
    pairs = (measures.before[x][known].astype(float).clip(*_EDGES[x][[0, -1]]) for x in _EDGES)
    style = {"cmin": 1e-12, "vmin": 0, "cmap": "YlGnBu"}
    cells = axes[2].hist2d(*pairs, [*_EDGES.values()], weights=amounts[known], **style)[3]
    t60_label, snr_label = (measures.columns[name].label for name in _EDGES)
    axes[2].set(xlabel=t60_label, ylabel=snr_label)
    figure.colorbar(cells, label=f"{unit}, before" if measures.after else unit)
    return to_png(figure)


def plot_changes(measures: Measures) -> bytes:
    """Plot the main scores, before against after, and a histogram of the speech lost."""
    names = [x for x in ("dnsmos", "srmr", "est_c50_db") if measures.has(x)]
    figure, axes = make_figure(len(names) + 1, 2.9)
    for axis, name in zip(axes, names, strict=False):
        known = ~np.isnan(measures.compute_change(name))
        both = np.stack([measures.before[name][known], measures.after[name][known]], dtype=float)
        axis.set(title=measures.columns[name].label, xlabel="Before", ylabel="After")
        if known.any():
            low, high = compute_percentiles(both.ravel(), (0.1, 99.9)) + np.array([-0.2, 0.2])
            edges = np.linspace(low, high, _CELLS + 1)
            axis.hist2d(*both.clip(low, high), edges, cmin=1, norm=LogNorm(0.03), cmap="Blues")
            axis.plot([low, high], [low, high], color="black", linewidth=0.8)
    lost, ones = measures.after["speech_lost_db"], np.ones(len(measures))
    _draw(axes[-1], lost, np.linspace(0, 40, 41), ones, fill=True, color=_BLUE)
    axes[-1].axvline(HARMFUL_LOSS_DB, color="#c44", linestyle="--")
    axes[-1].set(title=measures.columns["speech_lost_db"].label, ylabel="Utterances")
    axes[-1].set_yscale("symlog", linthresh=1)  # the few that were erased must show
    axes[-1].yaxis.set_major_formatter("{x:,.0f}")
    return to_png(figure)


def _draw(
    axis: Axes, values: RealArray, edges: RealArray, amounts: RealArray, **style: Any
) -> None:
    """Draw a histogram in which values beyond the edges count in the outer bins."""
    known = ~np.isnan(values)
    inside = values[known].astype(float).clip(edges[0], edges[-1])
    axis.stairs(np.histogram(inside, edges, weights=amounts[known])[0], edges, **style)
