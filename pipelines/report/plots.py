"""The plots of scores, costs and spectrograms. Each is returned as a PNG file's bytes."""

import io
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from kpfcp_core.array_types import Samples
from kpfcp_core.dsp.stft import stft
from kpfcp_core.methods.registry import INPUT_METHOD
from kpfcp_core.metrics import SCORERS
from kpfcp_core.metrics.scorer import list_columns
from kpfcp_core.settings import SAMPLE_RATE
from pipelines.report.scores import ScoreTable

_RANGE_DB = 70


def make_figure(columns: int, height: float, **sharing: bool) -> tuple[Figure, Any]:
    figure = Figure((10, height), layout="constrained")
    axes = figure.subplots(1, columns, squeeze=False, **sharing)[0]  # type: ignore[call-overload]
    for axis in axes:
        axis.spines[["top", "right"]].set_visible(False)
    return figure, axes


def to_png(figure: Figure) -> bytes:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=100, metadata={"Software": None})
    return buffer.getvalue()


def plot_gains(scores: ScoreTable) -> bytes:
    methods = scores.methods[1:]
    figure, axes = make_figure(len(scores.values), 1 + 0.3 * len(methods), sharey=True)
    for axis, metric in zip(axes, scores.values, strict=True):
        for row, method in enumerate(methods):
            if mean := scores.average(metric, method, gain=True):
                axis.barh(row, mean.value, xerr=mean.margin, color="#4878a8")
        axis.axvline(0, color="black", linewidth=0.8)
        axis.set_xlabel(f"Gain in {scores.columns[metric].label}")
    axes[0].set_yticks(range(len(methods)), methods)
    axes[0].invert_yaxis()
    return to_png(figure)


def plot_curves(rows: list[dict[str, Any]]) -> bytes:
    """Plot one utterance's segmental gains, from its rows in `scores/`."""
    columns = [x for x in list_columns(SCORERS) if x.segmental and f"{x.name}_segments" in rows[0]]
    figure, axes = make_figure(len(columns), 3.4)
    for axis, column in zip(axes, columns, strict=True):
        series = {row["method"]: np.array(row[f"{column.name}_segments"], float) for row in rows}
        before = series.pop(INPUT_METHOD)
        for method, after in series.items():
            axis.plot(np.arange(len(after)) + 1, after - before, marker=".", label=method)
        axis.set(xlabel="Time (s)", ylabel=f"Gain in {column.label}")
        axis.locator_params("x", integer=True)
        axis.grid(alpha=0.3)
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside right upper", frameon=False)
    return to_png(figure)


def plot_cost(rows: list[dict[str, Any]]) -> bytes:
    figure, axes = make_figure(2, 3.2)
    fcp, *kronecker = rows
    labels = {"macs": "MACs a bin and frame", "ms": "Measured ms a second of audio"}
    orders = [row["order"] for row in kronecker]
    for axis, (key, label) in zip(axes, labels.items(), strict=True):
        axis.plot(orders, [row[key] for row in kronecker], marker="o", label="KP-FCP")
        axis.axhline(fcp[key], color="#c44", linestyle="--", label="FCP (online)")
        axis.set(xlabel="P", ylabel=label, ylim=(0, None), xticks=orders)
        axis.legend(frameon=False)
    return to_png(figure)


def plot_spectrograms(clips: dict[str, Samples]) -> bytes:
    """Plot the spectrograms of mono 16 kHz clips side by side, on one colour scale."""
    figure, axes = make_figure(len(clips), 2.4, sharey=True)
    levels = [20 * np.log10(np.abs(stft(audio)).T + 1e-9) for audio in clips.values()]
    top = max(-60, *(level.max() for level in levels))
    for axis, (label, audio), level in zip(axes, clips.items(), levels, strict=True):
        extent = (0, max(len(audio), 1) / SAMPLE_RATE, 0, SAMPLE_RATE / 2000)
        scale = {"vmin": top - _RANGE_DB, "vmax": top, "cmap": "magma"}
        axis.imshow(level, origin="lower", aspect="auto", extent=extent, **scale)
        axis.set(title=label, xlabel="Time (s)")
    axes[0].set_ylabel("kHz")
    return to_png(figure)
