"""Planning a list of a million rows, and of ten million: at first, and again on a resume."""

from __future__ import annotations

import os
import subprocess
import sys
import tempfile
from pathlib import Path

from benchmarks.measuring import print_table
from kpfcp_core.arrays import Samples

_SEGMENTS_A_RECORDING = 500
_UNTIL_PLANNED = (
    "import os, pipelines.job as job; from pipelines.cli import main;"
    "job.supervise = lambda *_: os._exit(0); main()"
)


def run(audio: Samples, counts: tuple[int, ...] = (1_000_000, 10_000_000)) -> None:
    rows = []
    for count in counts:
        with tempfile.TemporaryDirectory() as name:
            listed, out = _write_list(Path(name), count), Path(name, "out")
            first, resumed = (_plan(listed, out) for _ in range(2))
            rows.append([f"{count:,}", *first, *resumed, len(os.listdir(out / "_work/shards"))])
    print_table(["rows", "CPU seconds", "peak (MB)", "on a resume", "peak (MB)", "shards"], rows)


def _write_list(folder: Path, count: int) -> Path:
    """Segments of 3.6 s, so that ten million are 10,000 hours. Planning opens no recording."""
    with (folder / "list.csv").open("w") as file:
        file.write("id,path,start,duration,text\n")
        for recording in range(count // _SEGMENTS_A_RECORDING):
            (folder / f"{recording}.wav").touch()
            file.writelines(
                f"{recording}-{x},{recording}.wav,{4 * x}.25,3.6,what was said in segment {x}\n"
                for x in range(_SEGMENTS_A_RECORDING)
            )
    return folder / "list.csv"


def _plan(listed: Path, out: Path) -> tuple[str, str]:
    command = [sys.executable, "-P", "-c", _UNTIL_PLANNED, "dereverb", str(listed), "-o", str(out)]
    _, status, usage = os.wait4(subprocess.Popen(command).pid, 0)
    if status:
        raise RuntimeError(f"{command} failed")
    peak_mb = usage.ru_maxrss / 1e6 * (1 if sys.platform == "darwin" else 1024)
    return f"{usage.ru_utime + usage.ru_stime:.1f}", f"{peak_mb:.0f}"
