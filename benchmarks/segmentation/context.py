"""This measures whether `refined-offline` dries a segment better if it hears what lies around."""

import numpy as np

from benchmarks.measure import print_table
from benchmarks.segmentation.episodes import Episode
from kpfcp_core import dereverberate
from kpfcp_core.metrics import pesq, si_sdr
from kpfcp_core.settings import SAMPLE_RATE, Range

_CONTEXTS_S = (0, 1, 4)


def run(cases: list[tuple[Episode, Range]]) -> None:
    """Dry each episode's one segment with each context, and score the segment alone."""
    scores = np.array([[_score(*case, seconds) for case in cases] for seconds in _CONTEXTS_S])
    rows = []
    for seconds, values in zip(_CONTEXTS_S, scores, strict=True):
        gains = values - scores[0]
        errors = gains.std(0, ddof=1) / np.sqrt(len(cases))
        cells = zip(values.mean(0), gains.mean(0), errors, strict=True)
        rows.append([seconds, *("{:.2f} ({:+.3f} ± {:.3f})".format(*cell) for cell in cells)])
    mean_s = np.mean([duration_s for _, (_, duration_s) in cases])
    header = f"seconds heard on each side of {len(cases)} segments of {mean_s:.1f} s"
    print_table([header, "PESQ (gain ± standard error)", "SI-SDR (dB)"], rows)


def _score(episode: Episode, segment: Range, context_s: float) -> tuple[float, float]:
    start, length, context = (round(x * SAMPLE_RATE) for x in (*segment, context_s))
    heard = episode.audio[max(start - context, 0) : start + length + context]
    dry = dereverberate(heard, SAMPLE_RATE, "refined-offline", keep_room_s=0)
    direct, dry = episode.direct[start : start + length], dry[min(start, context) :][:length]
    return pesq(direct, dry, SAMPLE_RATE), si_sdr(direct, dry, SAMPLE_RATE)
