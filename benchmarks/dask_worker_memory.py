"""This compares a Dask worker's peak memory over 3,000 shards with that over 300."""

import tempfile
from pathlib import Path

import soundfile

from benchmarks.measure import print_table, run_command
from kpfcp_core.array_types import Samples
from kpfcp_core.settings import SAMPLE_RATE


def run(audio: Samples) -> None:
    peaks = {}
    with tempfile.TemporaryDirectory() as folder:
        soundfile.write(Path(folder, "a.wav"), audio[: SAMPLE_RATE // 10], SAMPLE_RATE)
        for shards in (300, 3000):
            manifest = Path(folder, f"{shards}.csv")
            manifest.write_text("id,path\n" + "".join(f"{x},a.wav\n" for x in range(shards)))
            options = ["--shard-minutes", 0.001, "--workers", 1, "--", "--runner=DaskRunner"]
            usage = run_command("dereverb", manifest, "-o", Path(folder, str(shards)), *options)
            peaks[shards] = usage.peak_mb["worker"]
    rows = ([shards, f"{peak:.0f}", f"{peak / peaks[300]:.2f}"] for shards, peak in peaks.items())
    print_table(["shards", "Dask worker's peak (MB)", "times the first"], rows)
