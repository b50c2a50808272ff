"""This compares the peak memory of `segment` for ten hours with that for ten minutes."""

from benchmarks.long_recording_memory import compare_lengths
from kpfcp_core.array_types import Samples


def run(audio: Samples) -> None:
    compare_lengths(audio, (10, 600), "segment")
