"""These options choose the rooms and the noise that clean speech is put in."""

from typing import Any

import click

from kpfcp_core.settings import (
    MAX_CHANNELS,
    Point,
    Range,
    RangeOrList,
    RoomRanges,
    SimulationOptions,
)
from pipelines.cli.options import flag, noise, rirs, seed, takes
from pipelines.cli.options.groups import OptionGroup
from pipelines.cli.options.parsed import RANGE, RANGE_OR_LIST, SIZES, join_numbers

_ROOMS = RoomRanges()


def _build(
    t60: RangeOrList,
    snr: RangeOrList,
    room: tuple[Point, Point],
    mic_height: Range,
    distance: Range,
    **others: Any,
) -> SimulationOptions:
    return SimulationOptions(t60, snr, rooms=RoomRanges(*room, mic_height, distance), **others)


simulation_options = OptionGroup(
    "simulation",
    _build,
    click.option(
        "--t60",
        type=RANGE_OR_LIST,
        default=str(SimulationOptions.t60_s),
        help="In seconds: a range to draw from, or one mixture for each value.",
    ),
    click.option(
        "--snr",
        type=RANGE_OR_LIST,
        default=str(SimulationOptions.snr_db),
        help="In dB; inf for no noise.",
    ),
    click.option(
        "--room",
        type=SIZES,
        default=f"{join_numbers(_ROOMS.smallest_m, 'x')}:{join_numbers(_ROOMS.largest_m, 'x')}",
        help="The smallest and the largest room, in metres.",
    ),
    click.option(
        "--mic-height", type=RANGE, default=join_numbers(_ROOMS.height_m, ":"), help="In metres."
    ),
    click.option(
        "--distance",
        type=RANGE,
        default=join_numbers(_ROOMS.distance_m, ":"),
        help="From the speaker, in metres.",
    ),
    click.option(
        "--microphones",
        type=click.IntRange(1, MAX_CHANNELS),
        default=SimulationOptions.microphones,
        help="On a flat circle 10 cm across; with --rirs, the responses' first channels.",
    ),
    seed,
    takes,
    rirs,
    noise,
    flag("--keep-rirs", "Also write the impulse responses, to OUT/rirs."),
)
"""This gives a command its parameter `simulation: Simulation`."""
