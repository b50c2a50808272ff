"""A three-hour recording's peak memory, beside a one-minute recording's."""

from __future__ import annotations

import tempfile
from pathlib import Path

import soundfile

from benchmarks.measuring import print_table, run_command
from kpfcp_core.arrays import Samples
from kpfcp_core.settings import SAMPLE_RATE


def run(audio: Samples) -> None:
    peaks = {}
    with tempfile.TemporaryDirectory() as name:
        for minutes in (1, 180):
            source = Path(name, f"{minutes}.wav")
            with soundfile.SoundFile(source, "w", SAMPLE_RATE, 1) as file:
                for _ in range(minutes):
                    file.write(audio)
            usage = run_command(
                "dereverb", source, "-o", Path(name, str(minutes)), "--format", "flac"
            )
            peaks[minutes] = usage.peak_mb["worker"]
    rows = ([minutes, f"{peak:.0f}", f"{peak / peaks[1]:.2f}"] for minutes, peak in peaks.items())
    print_table(["one recording (minutes)", "worker's peak (MB)", "times the first"], rows)
