"""The command's overhead: starting up, and an hour of short clips beside the bare library."""

from __future__ import annotations

import tempfile
import time
from pathlib import Path

from benchmarks.material import write_corpus
from benchmarks.measuring import print_table, run_command
from kpfcp_core import dereverberate
from kpfcp_core.arrays import Samples
from kpfcp_core.settings import SAMPLE_RATE

_CLIP_S = 3
_COUNTS = (120, 1200)


def run(audio: Samples) -> None:
    clips = audio.reshape(-1, _CLIP_S * SAMPLE_RATE)

    def library_s(count: int) -> float:
        """It gets the job's clips, half before the job and half after, and one try as that does."""
        start = time.perf_counter()
        for index in range(count):
            dereverberate(clips[index % len(clips)], SAMPLE_RATE)
        return time.perf_counter() - start

    library_s(1)

    with tempfile.TemporaryDirectory() as name:
        folder, rows = Path(name), []
        for count in _COUNTS:
            corpus = write_corpus(folder / str(count), audio, [_CLIP_S] * count)
            before = library_s(count // 2)
            usage = run_command(
                "dereverb", corpus, "-o", out := folder / f"o{count}", "--workers", 1
            )
            share = (before + library_s(count // 2)) / usage.seconds
            stored = sum(path.stat().st_size for path in out.rglob("*") if path.is_file())
            memory = [f"{usage.peak_mb[role]:.0f}" for role in ("command", "driver", "worker")]
            rows.append(
                [count, f"{usage.seconds:.1f}", f"{share:.0%}", *memory, f"{stored / 1e6:.1f}"]
            )
        header = ["3 s clips, one worker", "seconds", "of the library's speed"]
        print_table([*header, "command (MB)", "driver (MB)", "worker (MB)", "stored (MB)"], rows)

        one = corpus / "00000.flac"
        commands: dict[str, list[object]] = {
            "`kpfcp --help`": ["--help"],
            "one 3 s file to `dry.wav`": ["dereverb", one, "-o", folder / "dry.wav"],
            "one 3 s file to a dataset": ["dereverb", one, "-o", folder / "one", "--overwrite"],
        }
        fastest = {k: min(run_command(*v).seconds for _ in range(3)) for k, v in commands.items()}
        print_table(["start to finish", "seconds"], ([k, f"{v:.2f}"] for k, v in fastest.items()))
