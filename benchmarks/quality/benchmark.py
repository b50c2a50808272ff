"""The parts share this: the data, the methods under test, and mixtures in measured rooms."""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from benchmarks.deepfilternet import DEEPFILTERNET, DEEPFILTERNET_METHOD
from benchmarks.input_audio import read_recordings
from kpfcp_core import dereverberate
from kpfcp_core.acoustics.mixing import draw_noise, mix
from kpfcp_core.acoustics.rooms import measured_response
from kpfcp_core.array_types import Samples
from kpfcp_core.methods.registry import find_method
from kpfcp_core.settings import SAMPLE_RATE
from kpfcp_core.weights import Weights

Pairs = list[tuple[Samples, Samples]]
"""Each pair is a mixture and its direct path."""

_LONGEST_T60_S = 1.2


@dataclass(frozen=True)
class Benchmark:
    """A benchmark holds the data folder, and the weights and methods to score."""

    data: Path
    weights: Weights
    methods: tuple[str, ...]

    @property
    def header(self) -> list[str]:
        return [name if name == DEEPFILTERNET else f"`{name}`" for name in self.methods]

    @property
    def room_keeping_methods(self) -> list[str]:
        return [x for x in self.methods if x != DEEPFILTERNET and find_method(x).keeps_room]

    def read(self, *folders: str) -> list[Samples]:
        return [audio for folder in folders for audio in read_recordings(str(self.data / folder))]

    def run_method(self, method: str, audio: Samples, keep_room_s: float | None = None) -> Samples:
        method = DEEPFILTERNET_METHOD if method == DEEPFILTERNET else method
        keep_room_s = keep_room_s if find_method(method).can_keep_room(self.weights) else 0
        return dereverberate(
            audio, SAMPLE_RATE, method, weights=self.weights, keep_room_s=keep_room_s
        )

    def run_methods(
        self, inputs: Sequence[Samples], keep_room_s: float | None = None
    ) -> list[list[Samples]]:
        """Return the outputs as a list for each method, in the order of the inputs."""
        return [
            [self.run_method(method, x, keep_room_s) for x in inputs] for method in self.methods
        ]

    def make_passages(
        self, count: int, seconds: float, folders: Sequence[str] = ()
    ) -> list[Samples]:
        """Join consecutive utterances into passages. The folders take turns."""
        folders = folders or ("speech/test", "speech/test_librispeech", "speech/test_vctk")
        sources, passages = [itertools.cycle(self.read(x)) for x in folders], []
        for source in itertools.islice(itertools.cycle(sources), count):
            parts = [next(source)]
            while sum(len(part) for part in parts) < seconds * SAMPLE_RATE:
                parts.append(next(source))
            joined = np.concatenate([0.05 * part / part.std() for part in parts])
            passages.append(joined[: round(seconds * SAMPLE_RATE)])
        return passages

    def mix_in_rooms(
        self, speech: Sequence[Samples], noises: Sequence[Samples], snr_db: tuple[float, float]
    ) -> Pairs:
        rng, room_sets = np.random.default_rng(0), []
        for folder in ("test_rooms", "test", "test_rooms", "test_office_stairway"):
            rooms = [measured_response(x) for x in self.read(f"rirs/{folder}")]
            room_sets.append([room for room in rooms if room.t60_measured_s <= _LONGEST_T60_S])
        pairs = []
        for clean, rooms, noise in zip(speech, itertools.cycle(room_sets), itertools.cycle(noises)):
            room = rooms[rng.integers(len(rooms))]
            pairs.append(mix(clean, room, draw_noise(len(clean), noise, rng), rng.uniform(*snr_db)))
        return pairs


def average(score: Callable[[Samples], float], outputs: list[list[Samples]]) -> list[str]:
    return [f"{np.mean([score(x) for x in per_method]):.2f}" for per_method in outputs]


def average_against(
    metric: Callable[[Samples, Samples, int], float], pairs: Pairs, outputs: list[list[Samples]]
) -> list[str]:
    scores = (
        [metric(direct, x, SAMPLE_RATE) for (_, direct), x in zip(pairs, per_method, strict=True)]
        for per_method in outputs
    )
    return [f"{np.mean(per_method):.2f}" for per_method in scores]
