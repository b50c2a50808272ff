"""The parts share this: the data, the methods under test, and mixtures in measured rooms."""

import functools
import itertools
from collections.abc import Callable, Sequence
from dataclasses import astuple, dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.deepfilternet import DEEPFILTERNET, DEEPFILTERNET_METHOD
from benchmarks.input_audio import read_recordings
from benchmarks.quality.cache import Cache, hash_core
from kpfcp_core import dereverberate
from kpfcp_core.acoustics.mixing import draw_noise, mix
from kpfcp_core.acoustics.rooms import Response, Room, measured_response, simulate_response
from kpfcp_core.array_types import Samples
from kpfcp_core.methods.registry import INPUT_METHOD, find_method
from kpfcp_core.settings import SAMPLE_RATE
from kpfcp_core.weights import Weights

Pairs = list[tuple[Samples, Samples]]
"""Each pair is a mixture and its direct path."""

CACHE = Path("build/quality")
_LONGEST_T60_S, _LONGEST_CACHED_S = 1.2, 60


@dataclass(frozen=True)
class Benchmark:
    """A benchmark holds the data folder, and the weights and methods to score."""

    data: Path
    weights: Weights
    methods: tuple[str, ...]
    cache: Cache
    most_clips: int | None = None
    """This cuts every set short, to try the code out."""

    @property
    def header(self) -> list[str]:
        return [name if name == DEEPFILTERNET else f"`{name}`" for name in self.methods]

    @property
    def room_keeping_methods(self) -> list[str]:
        return [x for x in self.methods if x != DEEPFILTERNET and find_method(x).keeps_room]

    def read(self, *folders: str) -> list[Samples]:
        recordings = [x for folder in folders for x in _read_once(str(self.data / folder))]
        return recordings[: self.most_clips]

    def run_method(
        self,
        method: str,
        audio: Samples,
        keep_room_s: float | None = None,
        *,
        rate: int = SAMPLE_RATE,
        array: bool = False,
    ) -> Samples:
        """Return the first channel of a method's output, from the cache if that holds it."""
        spec = find_method(method := DEEPFILTERNET_METHOD if method == DEEPFILTERNET else method)
        keep_room_s = keep_room_s if spec.can_keep_room(self.weights) else 0
        options: dict[str, Any] = {"keep_room_s": keep_room_s, "array": array, "channel": 0}

        def run() -> list[Samples]:
            return [dereverberate(audio, rate, method, weights=self.weights, **options)]

        if method == INPUT_METHOD or len(audio) > _LONGEST_CACHED_S * rate:
            return run()[0]
        # Only the chains change with the BandNets. The other methods serve as fixed baselines.
        version = [self.weights.digest, hash_core()] if spec.keeps_room else [self._gtcrn_digest]
        output: Samples = self.cache.get([method, *version, options, rate, audio], run)[0]
        return output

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
        for source in itertools.islice(
            itertools.cycle(sources), min(count, self.most_clips or count)
        ):
            parts = [next(source)]
            while sum(len(part) for part in parts) < seconds * SAMPLE_RATE:
                parts.append(next(source))
            joined = np.concatenate([0.05 * part / part.std() for part in parts])
            passages.append(joined[: round(seconds * SAMPLE_RATE)])
        return passages

    def mix_in_rooms(
        self, speech: Sequence[Samples], noises: Sequence[Samples], snr_db: tuple[float, float]
    ) -> Pairs:
        folders = ("test_rooms", "test", "test_rooms", "test_office_stairway")
        room_sets = [_read_rooms(self.data / "rirs" / folder) for folder in folders]
        rng, pairs = np.random.default_rng(0), []
        for clean, rooms, noise in zip(speech, itertools.cycle(room_sets), itertools.cycle(noises)):
            room = rooms[rng.integers(len(rooms))]
            pairs.append(mix(clean, room, draw_noise(len(clean), noise, rng), rng.uniform(*snr_db)))
        return pairs

    def simulate_response(self, room: Room, microphones: int = 1) -> Response:
        def simulate() -> list[Any]:
            return list(astuple(simulate_response(room, microphones)))

        full, direct, t60_s = self.cache.get(["room", room, microphones], simulate)
        return Response(full, direct, float(t60_s))

    def score(self, metric: Callable[..., float], *arguments: Any) -> float:
        key = [metric.__module__, metric.__name__, *arguments]
        return float(self.cache.get(key, lambda: [metric(*arguments)])[0])

    def average(self, score: Callable[[Samples], float], outputs: list[list[Samples]]) -> list[str]:
        return [f"{np.mean([self.score(score, x) for x in clips]):.2f}" for clips in outputs]

    def average_against(
        self,
        metric: Callable[[Samples, Samples, int], float],
        pairs: Pairs,
        outputs: list[list[Samples]],
    ) -> list[str]:
        scores = (
            [self.score(metric, y, x, SAMPLE_RATE) for (_, y), x in zip(pairs, clips, strict=True)]
            for clips in outputs
        )
        return [f"{np.mean(per_method):.2f}" for per_method in scores]

    @functools.cached_property
    def _gtcrn_digest(self) -> str:
        return replace(self.weights, refiner={}, bandnet=None, bandnet_offline=None).digest


_read_once = functools.cache(read_recordings)


@functools.cache
def _read_rooms(folder: Path) -> list[Response]:
    rooms = [measured_response(x) for x in read_recordings(str(folder))]
    return [room for room in rooms if room.t60_measured_s <= _LONGEST_T60_S]
