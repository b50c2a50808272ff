"""Reads the speech, rooms and noise, holds some out, trains, and writes the weights."""

from __future__ import annotations

import re
import time
from pathlib import Path

import click
import numpy as np

from kpfcp_core.acoustics.rooms import measured_response
from kpfcp_core.arrays import Samples
from kpfcp_core.errors import InputError
from kpfcp_core.extras import require
from kpfcp_core.weights import pack
from pipelines.cli.options import COUNT, flag, seed
from pipelines.simulate import find_recordings
from pipelines.train_surveyor.examples import Material, plain_examples, varied_examples
from transforms.steps.simulate import read_mono

_VALID_EXAMPLES = 240
_NOISES_A_HELD_ONE = 8


@click.command(context_settings={"show_default": True})
@click.argument("clean", nargs=-1, required=True)
@click.option("-o", "--output", required=True, type=click.Path(dir_okay=False, path_type=Path))
@click.option("--roomy", metavar="SPEECH", help="Speech that is not quite dry.")
@click.option("--valid", required=True, metavar="SPEECH", help="Other speakers, for validation.")
@click.option("--rirs", required=True, metavar="DIR", help="Measured impulse responses.")
@click.option("--hold-out", required=True, metavar="REGEX", help="The responses for validation.")
@click.option("--noise", required=True, metavar="DIR", help="One file in eight is for validation.")
@click.option("--examples", type=COUNT, default=20_000, help="Of 6 s; each takes 100 kB of memory.")
@click.option("--steps", type=COUNT, default=7000)
@flag("--bfloat16", "Twice as fast on a CPU that has it, and far slower on others.")
@seed
def main(
    clean: tuple[str, ...],
    output: Path,
    roomy: str | None,
    valid: str,
    rirs: str,
    hold_out: str,
    noise: str,
    examples: int,
    steps: int,
    bfloat16: bool,
    seed: int,
) -> None:
    """Train the surveyor on clean speech."""
    try:
        require("torch", "training")
        training, validation = _gather(clean, roomy, valid, rirs, hold_out, noise)
    except (InputError, re.error) as error:
        raise click.UsageError(str(error)) from error
    from pipelines.train_surveyor.fitting import errors, fit

    rng, start = np.random.default_rng(seed), time.process_time()
    held = plain_examples(validation, _VALID_EXAMPLES, rng)
    for weights in fit(varied_examples(training, examples, rng), steps, rng, bfloat16=bfloat16):
        missed = errors(weights, held)
        click.echo("Validation: " + ", ".join(f"{k} {error:.3f}" for k, error in missed.items()))
        run = {"examples": examples, "steps": steps, "seed": seed, "bfloat16": bfloat16}
        facts = {"validation_errors": missed, "cpu_s": round(time.process_time() - start)}
        output.write_bytes(pack("surveyor", weights, {"training": run | facts}))


def _gather(
    clean: tuple[str, ...], roomy: str | None, valid: str, rirs: str, hold_out: str, noise: str
) -> tuple[Material, Material]:
    rooms = {x.id: measured_response(read_mono(x)) for x in find_recordings(rirs)}
    held = [rooms.pop(name) for name in list(rooms) if re.search(hold_out, name)]
    noises = _read(noise)
    held_noises = noises[::_NOISES_A_HELD_ONE]
    del noises[::_NOISES_A_HELD_ONE]
    if not (held and rooms and noises):
        raise InputError("training and validation each need a response and a noise of their own")
    speech = [audio for folder in clean for audio in _read(folder)]
    return (
        Material(speech, list(rooms.values()), noises, _read(roomy)),
        Material(_read(valid), held, held_noises),
    )


def _read(folder: str | None) -> list[Samples]:
    return [read_mono(item) for item in find_recordings(folder)]


if __name__ == "__main__":
    main()
