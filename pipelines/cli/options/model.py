"""These options choose how dry the output is, the weights, their backend and the filters."""

from typing import Any

import click

from kpfcp_core.settings import BACKENDS, KEEP_ROOM_S, MAX_KEEP_ROOM_S, Drying, FilterSettings
from pipelines.cli.options import device
from pipelines.cli.options.groups import OptionGroup
from pipelines.cli.options.parsed import FACTORS
from pipelines.job_options import ModelOptions


def _build(
    weights: str | None,
    backend: str | None,
    device: str,
    keep_room: float | None,
    max_attenuation: float | None,
    estimator: str | None,
    **filter_settings: Any,
) -> ModelOptions:
    settings = FilterSettings(**filter_settings)
    backend = backend or (ModelOptions.backend if device == ModelOptions.device else "torch")
    drying = Drying(keep_room, max_attenuation)
    return ModelOptions(weights, settings, backend, device, drying, estimator)


model_options = OptionGroup(
    "model",
    _build,
    click.option(
        "--keep-room",
        type=click.FloatRange(0, MAX_KEEP_ROOM_S),
        metavar="SECONDS",
        help="The decay time of the room that refined and refined-offline leave; 0 is the direct "
        f"path.  [default: {KEEP_ROOM_S}, also with --score; 0 in evaluate and reproduce]",
    ),
    click.option(
        "--max-attenuation",
        type=click.FloatRange(0),
        metavar="DB",
        help="Attenuate by at most this; 0 returns the input.  [default: no limit]",
    ),
    click.option("--weights", metavar="FILE", help="kpfcp weights, or a GTCRN checkpoint."),
    click.option(
        "--estimator",
        metavar="MODEL",
        help="Your own model, python:MODULE:NAME or onnx:FILE, in place of GTCRN before kpfcp, "
        "fcp and fcp-offline.",
    ),
    click.option(
        "--backend",
        type=click.Choice(BACKENDS),
        help=f"What runs the networks.  [default: {ModelOptions.backend}, or torch with --device]",
    ),
    device,
    click.option("--k1", default=FilterSettings.k1, help="Taps of the first short filter."),
    click.option("--k2", default=FilterSettings.k2, help="Taps of the second; FCP has k1 * k2."),
    click.option(
        "--order", default=FilterSettings.order, help="The order P, unless kpfcp:P gives it."
    ),
    click.option(
        "--forgetting",
        type=FACTORS,
        default=str(FilterSettings.forgetting),
        help="The forgetting factor, or one for each short filter.",
    ),
    click.option("--weight-floor", default=FilterSettings.weight_floor, help="The paper's sigma."),
    click.option(
        "--initial-inverse",
        default=FilterSettings.initial_inverse,
        help="The initial inverse covariance, as a multiple of the identity.",
    ),
)
"""This gives a command its parameter `model: ModelOptions`."""
