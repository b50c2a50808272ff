"""`python -m pipelines.train_surveyor` trains the network behind the survey's estimates."""

import re
import tempfile
from pathlib import Path

import click

from kpfcp_core.acoustics.rooms import measured_response
from kpfcp_core.errors import InputError
from kpfcp_core.extras import require_package
from pipelines.cli.options import COUNT, flag, seed
from transforms import storage
from transforms.steps.simulate import read_mono
from transforms.steps.simulation_setup import find_recordings

_VALID_NOISE_PERIOD = 8
_VALIDATIONS = 5


@click.command(context_settings={"show_default": True})
@click.argument("clean", nargs=-1, required=True)
@click.option("-o", "--output", required=True, type=click.Path(dir_okay=False, path_type=Path))
@click.option("--roomy", metavar="SPEECH", help="Speech that is not quite dry.")
@click.option("--valid", required=True, metavar="SPEECH", help="Other speakers, for validation.")
@click.option("--rirs", required=True, metavar="DIR", help="Measured impulse responses.")
@click.option(
    "--hold-out", required=True, metavar="REGEX", help="Impulse responses to validate on."
)
@click.option("--noise", required=True, metavar="DIR", help="Noise; one file in 8 validates.")
@click.option("--examples", type=COUNT, default=20_000, help="Each has 6 s, and takes 100 kB.")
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
        require_package("torch", "training")
        from kpfcp_core.training.loop import WEIGHTS_FILE, Training
        from kpfcp_core.training.tasks.surveyor import SurveyorCorpus, build_recipe
        from pipelines.jobs.train.guard import check_written_files
        from pipelines.jobs.train.run import find_clips

        target = storage.normalise(str(output.absolute()))
        check_written_files([target], [], [*clean, roomy, valid, rirs, noise], "choose another -o")
        responses, recordings = find_recordings(rirs), find_recordings(noise)
        rooms = {item.id: measured_response(read_mono(item)) for item in responses}
        valid_rooms = [rooms.pop(name) for name in list(rooms) if re.search(hold_out, name)]
        noises = [read_mono(item) for item in recordings]
        valid_noises = noises[::_VALID_NOISE_PERIOD]
        del noises[::_VALID_NOISE_PERIOD]
        if not (valid_rooms and rooms and noises):
            raise InputError(
                "training and validation each need a response and a noise of their own"
            )
        speech = [clip for folder in clean for clip in find_clips([folder])]
        training = (speech, find_clips([valid]), list(rooms.values()), noises)
        reverberant = find_clips([roomy]) if roomy else []
        corpus = SurveyorCorpus(*training, valid_rooms, valid_noises, reverberant)
    except (InputError, re.error) as error:
        raise click.UsageError(str(error)) from error

    recipe, interval = build_recipe(examples, bfloat16, seed), max(steps // _VALIDATIONS, 1)
    with tempfile.TemporaryDirectory() as folder:
        run = Training(
            corpus, recipe, storage.Folder(folder), steps=steps, checkpoint_steps=interval
        )
        for errors in (progress.valid_errors for progress in run.run() if progress.valid_errors):
            click.echo("Validation: " + ", ".join(f"{k} {x:.3f}" for k, x in errors.items()))
            storage.write(target, storage.read(f"{folder}/{WEIGHTS_FILE}"))


if __name__ == "__main__":
    main()
