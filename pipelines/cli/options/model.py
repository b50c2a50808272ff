"""How dry the output is, the weights, what runs them, and the filters' settings."""

from __future__ import annotations

import click

from kpfcp_core.settings import BACKENDS, KEEP_ROOM_S, MAX_KEEP_ROOM_S, Drying, FilterSettings
from pipelines.cli.options import device
from pipelines.cli.options.groups import group
from pipelines.cli.options.parsed import FACTORS
from pipelines.job_options import ModelOptions


def _model(
    weights: str | None,
    backend: str | None,
    device: str,
    keep_room: float | None,
    max_attenuation: float | None,
    k1: int,
    k2: int,
    order: int,
    forgetting: tuple[float, float],
    weight_floor: float,
    initial_inverse: float,
) -> ModelOptions:
    settings = FilterSettings(k1, k2, order, forgetting, weight_floor, initial_inverse)
    backend = backend or (ModelOptions.backend if device == ModelOptions.device else "torch")
    return ModelOptions(weights, settings, backend, device, Drying(keep_room, max_attenuation))


model_options = group(
    "model",
    _model,
    click.option(
        "--keep-room",
        type=click.FloatRange(0, MAX_KEEP_ROOM_S),
        metavar="SECONDS",
        help="The decay time of the room that refined and refined-offline leave; 0 is the direct "
        f"path.  [default: {KEEP_ROOM_S}, but 0 where the result is scored]",
    ),
    click.option(
        "--max-attenuation",
        type=click.FloatRange(0),
        metavar="DB",
        help="Turn nothing down by more; 0 returns the input.  [default: no limit]",
    ),
    click.option("--weights", metavar="FILE", help="kpfcp's own, or a GTCRN authors' checkpoint."),
    click.option(
        "--backend",
        type=click.Choice(BACKENDS),
        help=f"What runs the networks.  [default: {ModelOptions.backend}, or torch with --device]",
    ),
    device,
    click.option("--k1", default=FilterSettings.k1, help="Taps of the first short filter."),
    click.option("--k2", default=FilterSettings.k2, help="Of the second. FCP has k1 * k2 taps."),
    click.option("--order", default=FilterSettings.order, help="P, where the method names none."),
    click.option(
        "--forgetting",
        type=FACTORS,
        default=str(FilterSettings.forgetting),
        help="One factor, or one for each short filter.",
    ),
    click.option("--weight-floor", default=FilterSettings.weight_floor, help="The paper's sigma."),
    click.option(
        "--initial-inverse",
        default=FilterSettings.initial_inverse,
        help="The first inverse covariance, as a multiple of the identity.",
    ),
)
"""Gives a command its `model: Model`."""
