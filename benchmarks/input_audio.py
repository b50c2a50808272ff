"""This module makes the audio that the benchmarks run on."""

from collections.abc import Iterable
from pathlib import Path

import numpy as np
import soundfile

import pipelines
from kpfcp_core.acoustics.mixing import draw_noise, mix
from kpfcp_core.acoustics.rooms import Room, simulate_response
from kpfcp_core.array_types import Samples
from kpfcp_core.settings import SAMPLE_RATE
from transforms.corpora.discovery.search import find_inputs
from transforms.steps.simulate import read_mono

ROOM = Room((7.0, 7.0, 3.0), (3.5, 3.5, 1.5), (4.5, 4.2, 1.6), 0.5)


def read_recordings(folder: str | None) -> list[Samples]:
    """Read every recording in a folder, or the bundled clips, as mono at 16 kHz."""
    folder = folder or str(Path(pipelines.__file__).with_name("demo_clips"))
    return [read_mono(item) for item in find_inputs([folder]).items]


def make_reverberant_minute(folder: str | None) -> Samples:
    clean = np.resize(np.concatenate(read_recordings(folder)), 60 * SAMPLE_RATE)
    noise = draw_noise(len(clean), None, np.random.default_rng(0))
    return mix(clean, simulate_response(ROOM), noise, 25)[0]


def write_corpus(folder: Path, audio: Samples, lengths_s: Iterable[float]) -> Path:
    folder.mkdir()
    for index, seconds in enumerate(lengths_s):
        clip = np.resize(np.roll(audio, -7919 * index), round(seconds * SAMPLE_RATE))
        soundfile.write(folder / f"{index:05}.flac", clip, SAMPLE_RATE)
    return folder
