"""This times planning many inputs, a report on many rows, and the gain from a second worker."""

import shutil
import tempfile
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from benchmarks.input_audio import write_corpus
from benchmarks.measure import print_table, run_command
from kpfcp_core.array_types import Samples
from kpfcp_core.metrics import find_scorers
from kpfcp_core.metrics.scorer import list_columns
from schemas.run import RUN_FILE, Run

_INPUTS = 100_000
_ROWS = 1_000_000
_MIXED_S = 5400


def run(audio: Samples) -> None:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        rows = [_time_planning(folder), _time_report(folder), *_time_workers(folder, audio)]
        print_table(["scale", "result"], rows)


def _time_planning(folder: Path) -> list[str]:
    """Time a dry run on files with the size of 3 s clips but no audio, which it must not open."""
    for index in range(_INPUTS):
        path = folder / "many" / str(index // 500) / f"{index}.wav"
        path.parent.mkdir(parents=True, exist_ok=True)
        with path.open("wb") as file:
            file.truncate(96_044)
    usage = run_command("dereverb", folder / "many", "-o", folder / "planned", "--dry-run")
    shutil.rmtree(folder / "many")
    return [f"planning a folder of {_INPUTS:,} files", f"{usage.seconds:.1f} s"]


def _time_report(folder: Path) -> list[str]:
    (folder / "scored" / "scores").mkdir(parents=True)
    methods, rng = ["observed", "gtcrn", "kpfcp", "refined"], np.random.default_rng(0)
    run = Run("evaluate", {"methods": methods, "filter": {"order": 4}}, None, {}, "")
    (folder / "scored" / RUN_FILE).write_bytes(run.to_bytes())
    for shard in range(_ROWS // 200):
        ids = [f"speaker{shard}/{row // 4}" for row in range(200)]
        table: dict[str, object] = {"id": ids, "source": ids, "method": methods * 50}
        table["t60_s"] = [0.4] * 100 + [0.7] * 100
        table |= {x.name: rng.random(200) for x in list_columns(find_scorers(reference=True))}
        table["reason"] = pa.nulls(200, pa.string())
        pq.write_table(pa.table(table), folder / "scored" / "scores" / f"{shard}.parquet")
    usage = run_command("report", folder / "scored")
    result = f"{usage.seconds:.0f} s, {usage.peak_mb['command']:.0f} MB"
    return [f"a report on {_ROWS:,} rows", result]


def _time_workers(folder: Path, audio: Samples) -> list[list[str]]:
    lengths = np.random.default_rng(0).lognormal(2, 1.3, 2000).clip(0.5, 600)
    lengths = lengths[np.cumsum(lengths) < _MIXED_S]
    corpus = write_corpus(folder / "mixed", audio, lengths)
    one, two = (
        run_command("dereverb", corpus, "-o", folder / f"w{count}", "--workers", count)
        for count in (1, 2)
    )
    title = f"{len(lengths)} files of {lengths.min():.1f} to {lengths.max():.0f} s"
    with_one = f"{one.seconds:.0f} s; the worker peaks at {one.peak_mb['worker']:.0f} MB"
    with_two = f"{two.seconds:.0f} s, {one.seconds / two.seconds:.2f} times as fast"
    return [[f"{title}, one worker", with_one], ["the same, two workers", with_two]]
