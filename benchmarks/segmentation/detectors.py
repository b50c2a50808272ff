"""This compares the two detectors by the segments that they give, and by their speed."""

import time
from collections import Counter

import click
import numpy as np

from benchmarks.measure import print_table
from benchmarks.segmentation import scores
from benchmarks.segmentation.episodes import Episode
from kpfcp_core.segmentation import silero
from kpfcp_core.segmentation.activity import Detector
from kpfcp_core.segmentation.cutting import choose_segments
from kpfcp_core.settings import SAMPLE_RATE
from kpfcp_core.weights.surveyor import SURVEYOR_FILE

_LENGTHS_S = ((3.0, 20.0), (1.0, 8.0), (10.0, 30.0))


def load_silero() -> Detector:
    if not (weights := silero.read_installed_weights()):
        raise click.ClickException("this needs the extra `vad`")
    return Detector("silero", weights)


def run(episodes: list[Episode]) -> None:
    seconds, rows = [len(episode.audio) / SAMPLE_RATE for episode in episodes], []
    for detector in (load_silero(), Detector("surveyor", SURVEYOR_FILE.read_bytes())):
        start = time.process_time()
        activities = [
            detector.measure_activity(np.array_split(episode.audio[:, None], 64))
            for episode in episodes
        ]
        detection_s = time.process_time() - start
        for lengths_s in _LENGTHS_S:
            start, counts = time.process_time(), Counter[str]()
            cut = [choose_segments(*x, lengths_s) for x in zip(activities, seconds, strict=True)]
            speed = sum(seconds) / (detection_s + time.process_time() - start)
            for segments, episode in zip(cut, episodes, strict=True):
                counts.update(
                    scores.count(segments, episode.is_speech, episode.is_music, lengths_s)
                )
            asked = "{:g}:{:g}".format(*lengths_s)
            rows.append([detector.name, asked, *scores.format_counts(counts), f"{speed:.0f}"])
    title = f"detector, on {sum(seconds) / 60:.0f} min"
    print_table([title, "`--seconds`", *scores.HEADER, "times real time"], rows)
