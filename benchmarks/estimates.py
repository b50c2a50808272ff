"""`python -m benchmarks.estimates` measures the errors of the survey's estimates, and a peer's."""

from collections.abc import Sequence
from typing import NamedTuple

import click
import numpy as np
from blind_rt60 import BlindRT60

from benchmarks.input_audio import read_recordings
from benchmarks.measure import print_table
from kpfcp_core.acoustics.clarity import measure_c50
from kpfcp_core.acoustics.mixing import draw_noise, mix
from kpfcp_core.acoustics.rooms import Response, draw_room, measured_response, simulate_response
from kpfcp_core.array_types import RealArray, Samples
from kpfcp_core.dsp.resampling import resample
from kpfcp_core.metrics.meter_set import MeterSet
from kpfcp_core.metrics.room import ROOM
from kpfcp_core.settings import SAMPLE_RATE, RoomRanges
from kpfcp_core.training.data.labelled_rooms import draw_passage, label_speech_steps

_COLUMNS = ("est_t60_s", "est_c50_db", "est_snr_db", "speech_share")
_DIGITS = (3, 1, 1, 2)
_HEADER = ("clips", "T60 (s)", "C50 (dB)", "SNR (dB)", "share of speech")
_LONGEST_T60_S = 1.2


class Clip(NamedTuple):
    audio: Samples
    truth: tuple[float, ...]
    """The true values are in the order of `_COLUMNS`."""


@click.command()
@click.argument("speech", nargs=-1, required=True)
@click.option("--rirs", required=True, multiple=True, help="Measured responses.")
@click.option("--noise", required=True, help="Recorded noise.")
@click.option("--takes", default=4, help="Clips for each response.")
def main(speech: tuple[str, ...], rirs: tuple[str, ...], noise: str, takes: int) -> None:
    rng, noises = np.random.default_rng(0), read_recordings(noise)
    clean = [audio for folder in speech for audio in read_recordings(folder)]
    measured = [measured_response(x) for folder in rirs for x in read_recordings(folder)]
    usual_rooms = [room for room in measured if room.t60_measured_s <= _LONGEST_T60_S]
    shoeboxes = [
        simulate_response(draw_room(RoomRanges(), t60_s, rng))
        for t60_s in np.linspace(0.3, 0.9, 12)
    ]

    def mix_in_rooms(
        rooms: Sequence[Response], snr_db: tuple[float, float] = (15, 25), seconds: int = 6
    ) -> list[Clip]:
        clips = []
        for room in [*rooms] * takes:
            passage, snr = draw_passage(clean, rng)[: seconds * SAMPLE_RATE], rng.uniform(*snr_db)
            noise_part = draw_noise(len(passage), noises[int(rng.integers(len(noises)))], rng)
            speech_share = label_speech_steps(passage).mean()
            truth = (room.t60_measured_s, measure_c50(room.full), snr, speech_share)
            clips.append(Clip(mix(passage, room, noise_part, snr)[0], truth))
        return clips

    clips = mix_in_rooms(usual_rooms)
    truth = np.array([clip.truth for clip in clips])
    peer = np.full((len(usual_rooms), len(_COLUMNS)), np.nan)
    peer[:, 0] = [BlindRT60()(clip.audio, SAMPLE_RATE) for clip in clips[: len(usual_rooms)]]
    at_8k = [x._replace(audio=resample(x.audio, SAMPLE_RATE, 8000)) for x in clips]
    rows = [
        _format_errors("the survey", clips, _run_survey(clips)),
        _format_errors("always the mean", clips, np.tile(truth.mean(0), (len(clips), 1))),
        _format_errors("`blind-rt60`", clips[: len(usual_rooms)], peer),
        _format_errors("at 8 kHz", at_8k, _run_survey(at_8k, 8000)),
    ]
    conditions = {
        "2 s long": mix_in_rooms(usual_rooms, seconds=2),
        "at 0 to 10 dB": mix_in_rooms(usual_rooms, (0, 10)),
        "the paper's simulated rooms": mix_in_rooms(shoeboxes),
    }
    rows += [_format_errors(name, clips, _run_survey(clips)) for name, clips in conditions.items()]
    print_table(["mean absolute error (correlation)", *_HEADER], rows)

    dry = _run_survey([Clip(audio, ()) for audio in clean])
    spread = np.nanpercentile(dry, [5, 50, 95], axis=0).T
    cells = [", ".join(f"{x:.{n}f}" for x in xs) for xs, n in zip(spread, _DIGITS, strict=True)]
    count = f"{np.isfinite(dry[:, 0]).sum()} of {len(dry)}"
    print_table(["percentiles 5, 50, 95", *_HEADER], [["dry speech", count, *cells]])


def _run_survey(clips: list[Clip], rate: int = SAMPLE_RATE) -> RealArray:
    readings = [
        MeterSet({"room": ROOM}, rate).measure([clip.audio]).read().values for clip in clips
    ]
    return np.array([[values[name] for name in _COLUMNS] for values in readings], float)


def _format_errors(name: str, clips: list[Clip], estimates: RealArray) -> list[str]:
    row = [name, f"{np.isfinite(estimates[:, 0]).sum()} of {len(clips)}"]
    truths = np.array([clip.truth for clip in clips]).T
    for estimate, truth, digits in zip(estimates.T, truths, _DIGITS, strict=True):
        estimate, truth = estimate[np.isfinite(estimate)], truth[np.isfinite(estimate)]
        cell = f"{np.abs(estimate - truth).mean():.{digits}f}" if len(estimate) else ""
        varies = len(estimate) and np.ptp(estimate)
        row.append(f"{cell} ({np.corrcoef(estimate, truth)[0, 1]:.2f})" if varies else cell)
    return row


if __name__ == "__main__":
    main()
