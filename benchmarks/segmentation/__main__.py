"""`python -m benchmarks.segmentation DATA MUSIC [PART...]` runs on DATA's test folders."""

from pathlib import Path

import click
import numpy as np
import threadpoolctl

from benchmarks.input_audio import read_recordings
from benchmarks.segmentation import context, detectors
from benchmarks.segmentation.episodes import Material, mix_episode, read_music
from kpfcp_core.acoustics.rooms import measured_response
from kpfcp_core.array_types import Samples
from kpfcp_core.segmentation.cutting import choose_segments
from kpfcp_core.settings import SAMPLE_RATE
from kpfcp_core.training.data.corpus import hold_out

_PARTS = ("detectors", "context")


@click.command()
@click.argument("data", type=click.Path(path_type=Path))
@click.argument("music")
@click.argument("parts", nargs=-1, type=click.Choice(_PARTS))
@click.option("--validation", is_flag=True, help="Use the material on which to tune.")
def main(data: Path, music: str, parts: tuple[str, ...], validation: bool) -> None:
    """Mix episodes from DATA's speech, rooms and noise and a folder of MUSIC, and cut them."""
    threadpoolctl.threadpool_limits(1)

    def read(pattern: str) -> list[Samples]:
        return [x for folder in sorted(data.glob(pattern)) for x in read_recordings(str(folder))]

    if validation:
        speech = read("speech/valid")
        speech += read("speech/train/librispeech")[::10] + read("speech/train/emodb")[::60]
        responses, noises = (hold_out(read(f"{x}/train"))[1] for x in ("rirs", "noise"))
    else:
        speech, responses, noises = (read(f"{x}/test*") for x in ("speech", "rirs", "noise"))
    material = Material(speech, list(map(measured_response, responses)), noises, read_music(music))
    rng, (count, seconds) = np.random.default_rng(1), (24, 100) if validation else (14, 240)
    episodes = [mix_episode(material, seconds, rng) for _ in range(count)]
    if "detectors" in (parts or _PARTS):
        detectors.run(episodes)
    if "context" in (parts or _PARTS):
        cases, detector = [], detectors.load_silero()
        for episode in episodes:
            activity = detector.measure_activity([episode.audio[:, None]])
            segments = choose_segments(activity, len(episode.audio) / SAMPLE_RATE, (3, 8))
            cases.append((episode, segments[len(segments) // 2]))
        context.run(cases)


if __name__ == "__main__":
    main()
