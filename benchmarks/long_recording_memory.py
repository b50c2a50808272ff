"""This compares the peak memory for a three-hour recording with that for one minute."""

import tempfile
from pathlib import Path

import soundfile

from benchmarks.measure import print_table, run_command
from kpfcp_core.array_types import Samples
from kpfcp_core.settings import SAMPLE_RATE


def run(audio: Samples) -> None:
    compare_lengths(audio, (1, 180), "dereverb", "--format", "flac")


def compare_lengths(audio: Samples, lengths: tuple[int, int], *job: str) -> None:
    """Run a job on a minute of audio, repeated to each of these lengths in minutes."""
    peaks = {}
    with tempfile.TemporaryDirectory() as folder:
        for minutes in lengths:
            source = Path(folder, f"{minutes}.wav")
            with soundfile.SoundFile(source, "w", SAMPLE_RATE, 1) as file:
                for _ in range(minutes):
                    file.write(audio)
            out = Path(folder, str(minutes))
            usage = run_command(*job, source, "-o", out)
            peaks[minutes] = usage.peak_mb["driver"]  # one recording is one shard
    first = peaks[lengths[0]]
    rows = ([minutes, f"{peak:.0f}", f"{peak / first:.2f}"] for minutes, peak in peaks.items())
    print_table(["one recording (minutes)", "worker's peak (MB)", "times the first"], rows)
