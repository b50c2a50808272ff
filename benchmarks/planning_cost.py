"""This measures planning a manifest of one and of ten million rows, at first and on a resume."""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

from benchmarks.measure import print_table
from kpfcp_core.array_types import Samples

_SEGMENTS_PER_RECORDING = 500
_EXIT_AFTER_PLANNING = (
    "import os, pipelines.job as job; from pipelines.cli import main;"
    "job.supervise = lambda *_: os._exit(0); main()"
)


def run(audio: Samples, counts: tuple[int, ...] = (1_000_000, 10_000_000)) -> None:
    rows = []
    for count in counts:
        with tempfile.TemporaryDirectory() as name:
            manifest, out = _write_manifest(Path(name), count), Path(name, "out")
            first, resumed = (_measure_planning(manifest, out) for _ in range(2))
            rows.append([f"{count:,}", *first, *resumed, len(os.listdir(out / "_work/shards"))])
    print_table(["rows", "CPU seconds", "peak (MB)", "on a resume", "peak (MB)", "shards"], rows)


def _write_manifest(folder: Path, count: int) -> Path:
    """List segments of 3.6 s, so that ten million are 10,000 hours. Planning opens no audio."""
    with (folder / "list.csv").open("w") as file:
        file.write("id,path,start,duration,text\n")
        for recording in range(count // _SEGMENTS_PER_RECORDING):
            (folder / f"{recording}.wav").touch()
            file.writelines(
                f"{recording}-{x},{recording}.wav,{4 * x}.25,3.6,what was said in segment {x}\n"
                for x in range(_SEGMENTS_PER_RECORDING)
            )
    return folder / "list.csv"


def _measure_planning(manifest: Path, out: Path) -> tuple[str, str]:
    python = [sys.executable, "-P", "-c", _EXIT_AFTER_PLANNING]
    command = [*python, "dereverb", str(manifest), "-o", str(out)]
    _, status, usage = os.wait4(subprocess.Popen(command).pid, 0)
    if status:
        raise RuntimeError(f"{command} failed")
    peak_mb = usage.ru_maxrss / 1e6 * (1 if sys.platform == "darwin" else 1024)
    return f"{usage.ru_utime + usage.ru_stime:.1f}", f"{peak_mb:.0f}"
