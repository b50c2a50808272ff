"""Options that several commands share. Their defaults come from the dataclasses that they fill."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import fields
from typing import Any

import click
from click.core import ParameterSource

from kpfcp_core.methods import METHODS
from kpfcp_core.settings import BACKENDS, FilterSettings, RoomRanges
from pipelines.launch import Launch, Model, Simulation, Values

Decorator = Callable[[Any], Any]
POSITIVE = click.FloatRange(0, min_open=True)
_ROOMS = RoomRanges()


class JobCommand(click.Command):
    """Hands whatever follows `--` to Beam."""

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        at = args.index("--") if "--" in args else len(args)
        ctx.meta["beam_args"] = tuple(args[at + 1 :])
        return super().parse_args(ctx, args[:at])

    def collect_usage_pieces(self, ctx: click.Context) -> list[str]:
        return [*super().collect_usage_pieces(ctx), "[-- BEAM_OPTIONS]"]


class _Parsed(click.ParamType):
    def __init__(self, name: str, parse: Callable[[str], Any]) -> None:
        self.name, self._parse = name, parse

    def get_metavar(self, param: click.Parameter, ctx: click.Context) -> str:
        return self.name

    def convert(self, value: Any, param: Any, ctx: Any) -> Any:
        try:
            return self._parse(value) if isinstance(value, str) else value
        except ValueError:
            self.fail(f"{value!r} is not of the form {self.name}", param, ctx)


def _numbers(text: str, separator: str, *counts: int) -> tuple[float, ...]:
    numbers = tuple(float(part) for part in text.split(separator))
    if any(map(math.isnan, numbers)) or (counts and len(numbers) not in counts):
        raise ValueError
    return numbers


def _span(text: str) -> tuple[float, float]:
    numbers = _numbers(text, ":", 1, 2)
    if numbers[0] > numbers[-1] or (len(numbers) == 2 and math.inf in map(abs, numbers)):
        raise ValueError
    return numbers[0], numbers[-1]


def _values(text: str) -> Values:
    return Values(_span(text)) if ":" in text else Values.listed(*_numbers(text, ","))


def _sizes(text: str) -> tuple[Any, Any]:
    smallest, _, largest = text.lower().partition(":")
    return _numbers(smallest, "x", 3), _numbers(largest or smallest, "x", 3)


def _factors(text: str) -> tuple[float, float]:
    numbers = _numbers(text, ",", 1, 2)
    return numbers[0], numbers[-1]


def _text(numbers: tuple[float, ...], separator: str) -> str:
    return separator.join(f"{number:g}" for number in numbers)


def _group(*options: Decorator) -> Decorator:
    def apply(command: Any) -> Any:
        for option in reversed(options):
            command = option(command)
        return command

    return apply


_SPAN, _VALUES = _Parsed("LOW:HIGH", _span), _Parsed("LOW:HIGH|A,B,...", _values)


def flag(name: str, text: str) -> Decorator:
    return click.option(name, is_flag=True, help=text)


def output(text: str) -> Decorator:
    return click.option("-o", "--output", required=True, metavar="OUT", help=text)


method = click.option(
    "--method",
    default="default",
    show_default="refined, or kpfcp for weights without a refiner",
    help=f"One of {', '.join(METHODS)}, or kpfcp:P.",
)
channel = click.option(
    "--channel", type=click.IntRange(0), help="Use only this one, counted from 0."
)
no_audio = flag("--no-audio", "Keep only the scores.")
seed = click.option(
    "--seed", type=click.IntRange(0), default=Simulation.seed, help="Of every draw."
)
takes = click.option(
    "--takes", type=click.IntRange(1), default=Simulation.takes, help="Rooms for each condition."
)
rirs = click.option("--rirs", metavar="DIR", help="Measured impulse responses.")
noise = click.option("--noise", metavar="DIR", help="Recorded noise.")
device = click.option("--device", default=Model.device, help="Where torch runs, such as cuda.")

launch = _group(
    click.option(
        "--workers", type=click.IntRange(1), help="Local processes.  [default: one a core]"
    ),
    flag("--overwrite", "First remove what kpfcp wrote to the output."),
    flag("--retry-failed", "Try the inputs that failed before again."),
    click.option(
        "--shard-minutes",
        type=POSITIVE,
        default=Launch.shard_minutes,
        help="The most audio in one unit of work, and so in one Parquet file.",
    ),
    flag("--shared-filesystem", "A cluster's workers mount the same local paths."),
    flag("--verbose", "Show Beam's log."),
)
model = _group(
    click.option("--weights", metavar="FILE", help="kpfcp's own, or a GTCRN authors' checkpoint."),
    click.option(
        "--backend",
        type=click.Choice(BACKENDS),
        help=f"What runs the networks.  [default: {Model.backend}, or torch with --device]",
    ),
    device,
    click.option("--k1", default=FilterSettings.k1, help="Taps of the first short filter."),
    click.option("--k2", default=FilterSettings.k2, help="Of the second. FCP has k1 * k2 taps."),
    click.option("--order", default=FilterSettings.order, help="P, where the method names none."),
    click.option(
        "--forgetting",
        type=_Parsed("A[,B]", _factors),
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
simulation = _group(
    click.option(
        "--t60",
        type=_VALUES,
        default=str(Simulation.t60_s),
        help="In seconds: a range to draw from, or one mixture for each value.",
    ),
    click.option(
        "--snr", type=_VALUES, default=str(Simulation.snr_db), help="In dB; inf for no noise."
    ),
    click.option(
        "--room",
        type=_Parsed("LxWxH[:LxWxH]", _sizes),
        default=f"{_text(_ROOMS.smallest_m, 'x')}:{_text(_ROOMS.largest_m, 'x')}",
        help="The smallest and the largest, in metres.",
    ),
    click.option(
        "--mic-height", type=_SPAN, default=_text(_ROOMS.height_m, ":"), help="In metres."
    ),
    click.option(
        "--distance",
        type=_SPAN,
        default=_text(_ROOMS.distance_m, ":"),
        help="Of the source, in metres.",
    ),
    seed,
    takes,
    rirs,
    noise,
    flag("--keep-rirs", "Also write the responses, to OUT/rirs."),
)
_SIMULATION = [
    "t60",
    "snr",
    "room",
    "mic_height",
    "distance",
    "seed",
    "takes",
    "rirs",
    "noise",
    "keep_rirs",
]


def launch_from(given: dict[str, Any]) -> Launch:
    given = given | {"beam_args": click.get_current_context().meta["beam_args"]}
    return Launch(**{field.name: given[field.name] for field in fields(Launch)})


def model_from(given: dict[str, Any]) -> Model:
    settings = FilterSettings(**{field.name: given[field.name] for field in fields(FilterSettings)})
    backend = given["backend"] or (Model.backend if given["device"] == Model.device else "torch")
    return Model(given["weights"], settings, backend, given["device"])


def simulation_from(given: dict[str, Any]) -> Simulation:
    rooms = RoomRanges(given["room"][0], given["room"][1], given["mic_height"], given["distance"])
    rest = {name: given[name] for name in ("seed", "takes", "rirs", "noise", "keep_rirs")}
    return Simulation(given["t60"], given["snr"], rooms=rooms, **rest)


def asks_for_simulation() -> bool:
    source = click.get_current_context().get_parameter_source
    return any(source(name) != ParameterSource.DEFAULT for name in _SIMULATION)
