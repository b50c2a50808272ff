"""This times both chains on one core, beside the baseline and DeepFilterNet3."""

import json
import math
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.baseline import BASELINE, TODAY
from benchmarks.deepfilternet import DEEPFILTERNET, DEEPFILTERNET_METHOD
from benchmarks.measure import make_environment, print_table, use_cores
from kpfcp_core import dereverberate
from kpfcp_core.array_types import Samples
from kpfcp_core.settings import SAMPLE_RATE
from kpfcp_core.user_code import UserCode

_ROUNDS = 3


def measure(audio: Samples, trees: dict[str, Path]) -> dict[str, str]:
    """Let the three take turns, and return the tables of their best times and of all hops."""
    runs: dict[str, list[Any]] = {name: [] for name in trees}
    peer_s = math.inf
    with tempfile.TemporaryDirectory() as folder, use_cores(1):
        np.save(path := Path(folder, "audio.npy"), audio)
        for _ in range(_ROUNDS):
            for name, tree in trees.items():
                runs[name].append(_run_probe(tree, path))
            peer_s = min(peer_s, _time_peer(audio))
    length_s, rows = len(audio) / SAMPLE_RATE, []
    for method in ("refined", "refined-offline"):
        now, then = (min(run["seconds"][method] for run in runs[x]) for x in (TODAY, BASELINE))
        speeds = [f"{length_s / now:.0f}", f"{length_s / then:.0f}"]
        rows.append([f"`{method}`", *speeds, f"{then / now:.2f}", f"{peer_s / now:.1f}"])
    rows.append([DEEPFILTERNET, f"{length_s / peer_s:.0f}", "", "", ""])
    header = ["one core", "times real time", f"at {BASELINE}", "times as fast as that"]
    hops_ms = {name: 1000 * np.concatenate([run["hops"] for run in runs[name]]) for name in runs}
    figures = {name: (x.mean(), np.percentile(x, 99)) for name, x in hops_ms.items()}
    return {
        "chains": print_table([*header, f"times {DEEPFILTERNET}"], rows),
        "live": print_table(
            ["`refined`", "mean (ms)", "99th percentile (ms)", "times its mean"],
            ([k, f"{x:.2f}", f"{top:.2f}", f"{top / x:.2f}"] for k, (x, top) in figures.items()),
        ),
    }


def _run_probe(tree: Path, audio: Path) -> Any:
    command = [sys.executable, "-P", str(Path(__file__).with_name("probe.py")), str(audio)]
    result = json.loads(subprocess.check_output(command, env=make_environment(tree)))
    if Path(result["package"]).parents[1] != tree:
        raise RuntimeError(f"{result['package']} was timed in place of {tree}")
    return result


def _time_peer(audio: Samples) -> float:
    UserCode.open(DEEPFILTERNET_METHOD).load().prepare()  # making a new state is not timed
    start = time.perf_counter()
    dereverberate(audio, SAMPLE_RATE, DEEPFILTERNET_METHOD)
    return time.perf_counter() - start
