"""Compare weights on held-out speech, rooms and noise: validate.py DATA METHOD WEIGHTS...

It prints the mean PESQ at --keep-room 0 in each condition, and each file's difference from the
first with its standard error. A file named as int8:FILE has its bands' matrices rounded to 8 bits.
"""

import itertools
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import soundfile

from kpfcp_core import dereverberate
from kpfcp_core.acoustics.mixing import draw_noise, mix
from kpfcp_core.acoustics.rooms import Response, measured_response
from kpfcp_core.array_types import Samples
from kpfcp_core.metrics import pesq
from kpfcp_core.training.data.corpus import hold_out
from kpfcp_core.weights import Weights, load_weights

RATE, LENGTH, CLIPS = 16000, 12 * 16000, 12
NO_ROOM = Response(np.ones(1, np.float32), np.ones(1, np.float32), 0.0)


def read(folder: Path) -> list[Samples]:
    paths = sorted(map(str, folder.rglob("*.flac")))
    return [soundfile.read(path, dtype="float32")[0] for path in paths]


def load(name: str) -> Weights:
    weights = load_weights(name.removeprefix("int8:"))
    for field, bandnet in weights.bandnets.items() if name.startswith("int8:") else []:
        tensors = dict(bandnet.tensors)
        for key, value in tensors.items():
            if "weight" in key and key.startswith(("split", "blocks", "merge")):
                step = np.abs(value).max(1, keepdims=True).astype(np.float32) / 127 + 1e-12
                tensors[key] = np.rint(value / step) * step
        weights = replace(weights, **{field: replace(bandnet, tensors=tensors)})
    return weights


data, method, names = Path(sys.argv[1]), sys.argv[2], sys.argv[3:]
rng, clips = np.random.default_rng(0), [0.05 * x / x.std() for x in read(data / "speech/valid")]
speech = [np.concatenate(clips[4 * k :])[:LENGTH] for k in range(CLIPS)]
rooms = [measured_response(x) for x in hold_out(read(data / "rirs/train"))[1]]
noises = hold_out(read(data / "noise/train"))[1]
babble = [sum(np.roll(x, rng.integers(LENGTH)) for x in speech if x is not own) for own in speech]
conditions = {
    "rooms": (rooms, noises, (5, 25)),
    "noise at 0 dB": ([NO_ROOM], noises, (0, 0)),
    "babble at 0 dB": ([NO_ROOM], babble, (0, 0)),
    "dry": ([NO_ROOM], noises, (200, 200)),
}
for title, (its_rooms, its_noises, snr_db) in conditions.items():
    cases = zip(speech, itertools.cycle(its_rooms), itertools.cycle(its_noises))
    pairs = [mix(x, y, draw_noise(LENGTH, z, rng), rng.uniform(*snr_db)) for x, y, z in cases]
    scores = []
    for name in names:
        options = {"weights": load(name), "keep_room_s": 0}
        dried = [(direct, dereverberate(x, RATE, method, **options)) for x, direct in pairs]
        scores.append(np.array([pesq(direct, x, RATE) for direct, x in dried]))
        gain = scores[-1] - scores[0]
        error = gain.std() / (CLIPS - 1) ** 0.5
        print(f"{title}: {scores[-1].mean():.3f} ({gain.mean():+.3f} ± {error:.3f}) {name}")
