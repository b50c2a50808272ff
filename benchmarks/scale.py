"""Planning many inputs, reporting on many rows, and a second worker."""

from __future__ import annotations

import shutil
import tempfile
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from benchmarks.material import write_corpus
from benchmarks.measuring import print_table, run_command
from kpfcp_core.arrays import Samples
from kpfcp_core.metrics import find_scorers
from kpfcp_core.metrics.scorer import list_columns
from schemas.run import RUN_FILE, Run

_INPUTS = 100_000
_ROWS = 1_000_000
_MIXED_S = 5400


def run(audio: Samples) -> None:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        print_table(
            ["scale", "result"], [_planning(folder), _report(folder), *_workers(folder, audio)]
        )


def _planning(folder: Path) -> list[str]:
    """The files have the size of 3 s clips, and no audio: planning must not open them."""
    for index in range(_INPUTS):
        path = folder / "many" / str(index // 500) / f"{index}.wav"
        path.parent.mkdir(parents=True, exist_ok=True)
        with path.open("wb") as file:
            file.truncate(96_044)
    usage = run_command("dereverb", folder / "many", "-o", folder / "planned", "--dry-run")
    shutil.rmtree(folder / "many")
    return [f"planning a folder of {_INPUTS:,} files", f"{usage.seconds:.1f} s"]


def _report(folder: Path) -> list[str]:
    (folder / "scored" / "scores").mkdir(parents=True)
    methods, rng = ["observed", "gtcrn", "kpfcp", "refined"], np.random.default_rng(0)
    run = Run("evaluate", {"methods": methods, "filter": {"order": 4}}, None, {}, "")
    (folder / "scored" / RUN_FILE).write_bytes(run.to_bytes())
    for shard in range(_ROWS // 200):
        ids = [f"speaker{shard}/{row // 4}" for row in range(200)]
        columns = {
            "id": ids,
            "source": ids,
            "method": methods * 50,
            "t60_s": [0.4] * 100 + [0.7] * 100,
        }
        table = (
            columns
            | {x.name: rng.random(200) for x in list_columns(find_scorers(reference=True))}
            | {"reason": pa.nulls(200, pa.string())}
        )
        pq.write_table(pa.table(table), folder / "scored" / "scores" / f"{shard}.parquet")
    usage = run_command("report", folder / "scored")
    return [
        f"a report on {_ROWS:,} rows",
        f"{usage.seconds:.0f} s, {usage.peak_mb['command']:.0f} MB",
    ]


def _workers(folder: Path, audio: Samples) -> list[list[str]]:
    lengths = np.random.default_rng(0).lognormal(2, 1.3, 2000).clip(0.5, 600)
    lengths = lengths[np.cumsum(lengths) < _MIXED_S]
    corpus = write_corpus(folder / "mixed", audio, lengths)
    one, two = (
        run_command("dereverb", corpus, "-o", folder / f"w{count}", "--workers", count)
        for count in (1, 2)
    )
    what = f"{len(lengths)} files of {lengths.min():.1f} to {lengths.max():.0f} s"
    return [
        [
            f"{what}, one worker",
            f"{one.seconds:.0f} s; the worker peaks at {one.peak_mb['worker']:.0f} MB",
        ],
        [
            "the same, two workers",
            f"{two.seconds:.0f} s, {one.seconds / two.seconds:.2f} times as fast",
        ],
    ]
