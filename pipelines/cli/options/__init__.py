"""Options that several commands share. Their defaults come from the dataclasses that they fill."""

import click

from kpfcp_core.methods import METHODS
from kpfcp_core.methods.names import SETTING_FIELDS, split_method_list
from kpfcp_core.settings import SimulationOptions
from pipelines.cli.options.groups import Decorator
from pipelines.job_options import ModelOptions

POSITIVE = click.FloatRange(0, min_open=True)
COUNT = click.IntRange(1)


def flag(name: str, text: str) -> Decorator:
    return click.option(name, is_flag=True, help=text)


def output(text: str) -> Decorator:
    return click.option("-o", "--output", required=True, metavar="OUT", help=text)


def methods(text: str) -> Decorator:
    return click.option(
        "--methods",
        metavar="M,M,...",
        callback=lambda _, __, value: None if value is None else split_method_list(value),
        help="The methods to compare. Each may have settings of its own, as in "
        f"refined+keep_room=0.2+max_attenuation=12: {', '.join(SETTING_FIELDS)}.  {text}",
    )


method = click.option(
    "--method",
    show_default="refined, or kpfcp for weights that hold GTCRN alone",
    help=f"One of {', '.join(METHODS)}, or kpfcp:P. Or your own model: python:MODULE:NAME, "
    "onnx:FILE, or an installed plug-in's name.",
)
channel = click.option("--channel", type=click.IntRange(0), help="Use only this channel, from 0.")
array = flag("--array", "The channels are one microphone array: use them together.")
no_audio = flag("--no-audio", "Keep only the scores.")
seed = click.option(
    "--seed", type=click.IntRange(0), default=SimulationOptions.seed, help="The random seed."
)
takes = click.option(
    "--takes", type=COUNT, default=SimulationOptions.takes, help="Random rooms for each condition."
)
rirs = click.option("--rirs", metavar="DIR", help="Measured impulse responses.")
noise = click.option("--noise", metavar="DIR", help="Recorded noise.")
device = click.option(
    "--device", default=ModelOptions.device, help="The torch device, such as cuda."
)
