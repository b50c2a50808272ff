"""The rooms and the noise that clean speech is put in."""

from __future__ import annotations

import inspect

import click
from click.core import ParameterSource

from kpfcp_core.settings import MAX_CHANNELS, Point, Range, RoomRanges
from pipelines.cli.options import flag, noise, rirs, seed, takes
from pipelines.cli.options.groups import group
from pipelines.cli.options.parsed import SIZES, SPAN, VALUES, joined
from pipelines.job_options import RangeOrList, Simulation

_ROOMS = RoomRanges()


def _simulation(
    t60: RangeOrList,
    snr: RangeOrList,
    room: tuple[Point, Point],
    mic_height: Range,
    distance: Range,
    seed: int,
    takes: int,
    rirs: str | None,
    noise: str | None,
    keep_rirs: bool,
    microphones: int,
) -> Simulation:
    rooms = RoomRanges(*room, mic_height, distance)
    return Simulation(t60, snr, seed, takes, rooms, rirs, noise, keep_rirs, microphones)


simulation_options = group(
    "simulation",
    _simulation,
    click.option(
        "--t60",
        type=VALUES,
        default=str(Simulation.t60_s),
        help="In seconds: a range to draw from, or one mixture for each value.",
    ),
    click.option(
        "--snr", type=VALUES, default=str(Simulation.snr_db), help="In dB; inf for no noise."
    ),
    click.option(
        "--room",
        type=SIZES,
        default=f"{joined(_ROOMS.smallest_m, 'x')}:{joined(_ROOMS.largest_m, 'x')}",
        help="The smallest and the largest, in metres.",
    ),
    click.option(
        "--mic-height", type=SPAN, default=joined(_ROOMS.height_m, ":"), help="In metres."
    ),
    click.option(
        "--distance",
        type=SPAN,
        default=joined(_ROOMS.distance_m, ":"),
        help="Of the source, in metres.",
    ),
    click.option(
        "--microphones",
        type=click.IntRange(1, MAX_CHANNELS),
        default=Simulation.microphones,
        help="On a level circle 10 cm across; with --rirs, the responses' first channels.",
    ),
    seed,
    takes,
    rirs,
    noise,
    flag("--keep-rirs", "Also write the responses, to OUT/rirs."),
)
"""Gives a command its `simulation: Simulation`."""


def asks_for_simulation() -> bool:
    """Whether the command line names any of these options."""
    source = click.get_current_context().get_parameter_source
    names = inspect.signature(_simulation).parameters
    return any(source(name) != ParameterSource.DEFAULT for name in names)
