"""Where a mean hides harm: the first half second, other talkers, a steady voice, and an hour."""

from __future__ import annotations

import numpy as np

from benchmarks.material import ROOM, recordings
from benchmarks.measuring import print_table
from benchmarks.peers import DEEPFILTERNET
from benchmarks.quality.judges import distill_mos
from benchmarks.quality.trial import Trial, means
from kpfcp_core.acoustics.mixing import draw_noise, mix
from kpfcp_core.acoustics.rooms import simulate_response
from kpfcp_core.arrays import Samples
from kpfcp_core.dsp.power import power
from kpfcp_core.dsp.stft import stft
from kpfcp_core.metrics import pesq
from kpfcp_core.settings import SAMPLE_RATE

_COUNT, _SECONDS = 8, 6
_HALF_SECOND = SAMPLE_RATE // 2
_FUNDAMENTAL = slice(3, 8)  # bins: 90 to 240 Hz


def run(trial: Trial) -> None:
    voices = trial.passages(12, _SECONDS, ["speech/test_librispeech"])
    speech = trial.passages(_COUNT, _SECONDS, ["speech/test"])
    babble = trial.in_measured_rooms(speech, [np.sum(voices[:8], 0)], (10, 10))
    both = [one + 0.5 * other for one, other in zip(speech, voices, strict=False)]
    talkers = trial.in_measured_rooms(both, trial.read("noise/test"), (25, 25))
    rows = [
        ["noise in the first half second (dB)", *_first_noise(trial, speech)],
        *(
            [f"{name}: Distill-MOS", *means(distill_mos, trial.outputs([x for x, _ in pairs]))]
            for name, pairs in [("babble at 10 dB", babble), ("a second talker", talkers)]
        ),
        ["at 0: a steady voice's fundamental (dB), at worst", *_fundamental(trial)],
        ["at 0: PESQ of an hour's first and last minutes", *_hour(trial, speech)],
    ]
    print_table(["hard cases", *trial.header], rows)


def _first_noise(trial: Trial, speech: list[Samples]) -> list[str]:
    late = [np.pad(x, (2 * _HALF_SECOND, 0)) for x in speech]
    mixtures = [x for x, _ in trial.in_measured_rooms(late, trial.read("noise/test"), (10, 20))]
    before = [x[:_HALF_SECOND].std() for x in mixtures]
    after = [[x[:_HALF_SECOND].std() for x in its] for its in trial.outputs(mixtures)]
    return [f"{np.mean(20 * np.log10(np.divide(its, before) + 1e-5)):.0f}" for its in after]


def _fundamental(trial: Trial) -> list[str]:
    """Against the direct path, on the demo's synthetic voices."""
    room, rng = simulate_response(ROOM), np.random.default_rng(0)
    pairs = [mix(x, room, draw_noise(len(x), None, rng), 25) for x in recordings(None)]

    def level_db(audio: Samples) -> float:
        return float(10 * np.log10(power(stft(audio)[:, _FUNDAMENTAL]).sum()))

    wanted = np.array([level_db(direct) for _, direct in pairs])
    outputs = trial.outputs([mixture for mixture, _ in pairs], 0)
    return [f"{min([level_db(x) for x in its] - wanted):+.1f}" for its in outputs]


def _hour(trial: Trial, speech: list[Samples]) -> list[str]:
    """The same minute sixty times over."""
    minute = np.resize(np.concatenate(speech), 60 * SAMPLE_RATE)
    ((mixture, direct),) = trial.in_measured_rooms([minute], trial.read("noise/test"), (20, 20))
    cells = []
    for method in trial.methods:
        if method == DEEPFILTERNET:
            cells.append("")
            continue
        minutes = trial.dry(method, np.tile(mixture, 60), 0).reshape(60, -1)
        cells.append(", ".join(f"{pesq(direct, minutes[k], SAMPLE_RATE):.2f}" for k in (0, -1)))
    return cells
