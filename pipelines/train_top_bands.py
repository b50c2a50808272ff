"""`python -m pipelines.train_top_bands` fits the network behind the gains above 8 kHz."""

from pathlib import Path

import click
import numpy as np
import safetensors.numpy

from kpfcp_core.acoustics.band_extension import extend_band
from kpfcp_core.acoustics.rooms import measured_response
from kpfcp_core.array_types import Samples
from kpfcp_core.dsp.resampling import resample
from kpfcp_core.errors import InputError
from kpfcp_core.extras import require_package
from kpfcp_core.training.data.top_band_scenes import RATE, TopBandScene, TopBandScenes
from kpfcp_core.weights import load_weights
from pipelines.cli.options import COUNT, seed
from transforms.audio.clip import Selection
from transforms.audio.multi_file import open_recording
from transforms.corpora.discovery.search import find_inputs

_LONGEST_CLIP_S, _LONGEST_RESPONSE_S = 60, 1.5


@click.command(context_settings={"show_default": True})
@click.argument("clean", nargs=-1, required=True)
@click.option("-o", "--output", required=True, type=click.Path(dir_okay=False, path_type=Path))
@click.option("--rirs", required=True, multiple=True, help="Measured impulse responses.")
@click.option("--noise", required=True, help="Recorded noise.")
@click.option("--scenes", type=COUNT, default=700, help="Each has 4 s.")
@click.option("--steps", type=COUNT, default=7000)
@seed
def main(
    clean: tuple[str, ...],
    output: Path,
    rirs: tuple[str, ...],
    noise: str,
    scenes: int,
    steps: int,
    seed: int,
) -> None:
    """Fit the top-band network on clean speech at 44.1 kHz or more, behind the shipped BandNets."""
    try:
        require_package("torch", "training")
        from kpfcp_core.training.top_bands import fit_top_band_net

        if output.exists():
            raise InputError(f"{output} exists already: choose another -o")
        drawn = draw_scenes(clean, rirs, noise, scenes, seed)
    except InputError as error:
        raise click.UsageError(str(error)) from error
    safetensors.numpy.save_file(fit_top_band_net(drawn, steps, seed), output)


def draw_scenes(
    clean: tuple[str, ...], rirs: tuple[str, ...], noise: str, count: int, seed: int
) -> list[TopBandScene]:
    """Draw scenes, in which each of `rirs` supplies about as many rooms as any other."""
    room_sets = [
        [measured_response(x, RATE, rate) for x, rate in _read(source, _LONGEST_RESPONSE_S)]
        for source in rirs
    ]
    largest = max(map(len, room_sets))
    source = TopBandScenes(
        [x for folder in clean for x, _ in _read(folder, _LONGEST_CLIP_S)],
        [room for rooms in room_sets for room in rooms * round(largest / len(rooms))],
        [extend_band(x, rate, RATE) for x, rate in _read(noise, _LONGEST_CLIP_S)],
        load_weights(),
    )
    return [source.draw(np.random.default_rng([seed, k])) for k in range(count)]


def _read(source: str, seconds: float) -> list[tuple[Samples, int]]:
    """Return the start of each recording's first channel at 48 kHz, and its own rate."""
    recordings = []
    for item in find_inputs([source]).items:
        with open_recording(item.source, None, Selection()) as clip:
            samples = clip.read(_LONGEST_CLIP_S)[: round(seconds * clip.rate), 0]
            recordings.append((resample(samples, clip.rate, RATE), clip.rate))
    return recordings


if __name__ == "__main__":
    main()
