"""This times the command on an hour of short clips, beside the bare library."""

import tempfile
import time
from pathlib import Path

from benchmarks.input_audio import write_corpus
from benchmarks.measure import print_table, run_command
from kpfcp_core import dereverberate
from kpfcp_core.array_types import Samples
from kpfcp_core.settings import SAMPLE_RATE

_CLIP_S = 3
_COUNTS = (120, 1200)


def run(audio: Samples) -> None:
    clips = audio.reshape(-1, _CLIP_S * SAMPLE_RATE)

    def time_library(count: int) -> float:
        """Time one pass over the job's clips. Half are timed before the job, and half after."""
        start = time.perf_counter()
        for index in range(count):
            dereverberate(clips[index % len(clips)], SAMPLE_RATE)
        return time.perf_counter() - start

    time_library(1)

    with tempfile.TemporaryDirectory() as name:
        folder, rows = Path(name), []
        for count in _COUNTS:
            corpus = write_corpus(folder / str(count), audio, [_CLIP_S] * count)
            first_half_s = time_library(count // 2)
            out = folder / f"o{count}"
            usage = run_command("dereverb", corpus, "-o", out, "--workers", 1)
            share = (first_half_s + time_library(count // 2)) / usage.seconds
            stored_bytes = sum(path.stat().st_size for path in out.rglob("*") if path.is_file())
            speed = [f"{usage.seconds:.1f}", f"{share:.0%}"]
            memory = [f"{usage.peak_mb[role]:.0f}" for role in ("command", "driver", "worker")]
            rows.append([count, *speed, *memory, f"{stored_bytes / 1e6:.1f}"])
        header = ["3 s clips, one worker", "seconds", "of the library's speed"]
        print_table([*header, "command (MB)", "driver (MB)", "worker (MB)", "stored (MB)"], rows)
