"""The plots of scores, costs and spectrograms. Each is returned as a PNG file's bytes."""

import io
import math
import textwrap
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from scipy.signal import spectrogram

from kpfcp_core.array_types import RealArray, Samples
from kpfcp_core.methods.registry import INPUT_METHOD
from kpfcp_core.metrics import SCORERS
from kpfcp_core.metrics.scorer import list_columns
from pipelines.report.scores import ScoreTable

SPECTROGRAMS_PER_ROW = 3
_RANGE_DB = 70
_FRAME_S = 0.032
_TITLE_WIDTH = 40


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
    axes[0].set_yticks(
        range(len(methods)), [_escape(textwrap.fill(x, _TITLE_WIDTH)) for x in methods]
    )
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
            axis.plot(np.arange(len(after)) + 1, after - before, marker=".", label=_escape(method))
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


def plot_spectrograms(clips: dict[str, tuple[Samples, int]]) -> bytes:
    """Plot the spectrograms of mono clips, each given with its rate, on the same scales."""
    rows = math.ceil(len(clips) / SPECTROGRAMS_PER_ROW)
    figure = Figure((10, 2.4 * rows), layout="constrained")
    columns = min(len(clips), SPECTROGRAMS_PER_ROW)
    levels = [_compute_levels(*clip) for clip in clips.values()]
    top = max(-120, *(level.max() for level in levels))
    top_khz = max(rate for _, rate in clips.values()) / 2000
    for index, ((label, (audio, rate)), level) in enumerate(
        zip(clips.items(), levels, strict=True)
    ):
        axis = figure.add_subplot(rows, columns, index + 1)
        extent = (0, max(len(audio), 1) / rate, 0, rate / 2000)
        axis.imshow(
            level,
            "magma",
            vmin=top - _RANGE_DB,
            vmax=top,
            origin="lower",
            aspect="auto",
            extent=extent,
        )
        axis.set(xlabel="Time (s)", ylabel="" if index % columns else "kHz", ylim=(0, top_khz))
        axis.set_title(_escape(textwrap.fill(label, _TITLE_WIDTH)), fontsize=10)
    return to_png(figure)


def _compute_levels(audio: Samples, rate: int) -> RealArray:
    """Return the spectral density in dB, which is the same at any rate, as (bins, frames)."""
    frame = round(_FRAME_S * rate)
    padded = np.pad(audio, (frame // 2, frame - frame // 2))
    return 10 * np.log10(spectrogram(padded, rate, "hann", frame, frame * 3 // 4)[2] + 1e-24)


def _escape(name: str) -> str:
    """Keep Matplotlib from reading a method's name, which may hold a file's, as a formula."""
    return name.replace("$", r"\$")
