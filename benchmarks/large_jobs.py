"""This times planning many inputs, and a report on many rows."""

import shutil
import tempfile
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from benchmarks.measure import print_table, run_command
from kpfcp_core.array_types import Samples
from kpfcp_core.metrics import find_scorers
from kpfcp_core.metrics.scorer import list_columns
from schemas.run import RUN_FILE, Run

_INPUTS = 100_000
_ROWS = 1_000_000


def run(_: Samples) -> None:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        rows = [_time_planning(folder), _time_report(folder)]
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
