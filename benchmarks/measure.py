"""This module measures time and memory, and prints tables."""

import contextlib
import math
import os
import platform
import re
import subprocess
import sys
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import click
import psutil

ROOT = Path(__file__).resolve().parents[1]
_SAMPLE_EVERY_S = 0.25


def measure_best_times(actions: dict[str, Callable[[], Any]], rounds: int = 5) -> dict[str, float]:
    """Return each action's fastest time. They take turns, so a busy spell cannot favour one."""
    best = dict.fromkeys(actions, math.inf)
    for _ in range(rounds):
        for name, action in actions.items():
            start = time.perf_counter()
            action()
            best[name] = min(best[name], time.perf_counter() - start)
    return best


@dataclass
class Usage:
    """This is the time and memory that one run of the command took."""

    seconds: float = 0.0
    peak_mb: dict[str, float] = field(default_factory=dict)
    """The keys are `command`, `driver` and `worker`, which is the largest of the workers.

    In a job of one shard, the driver does the work.
    """


def run_command(*arguments: Any, tree: Path = ROOT) -> Usage:
    """Run the `kpfcp` of this source tree, sampling its processes' resident memory."""
    usage, start, ended = Usage(), time.perf_counter(), threading.Event()
    command = [sys.executable, "-P", "-m", "pipelines", *map(str, arguments)]
    with subprocess.Popen(
        command, stdout=subprocess.DEVNULL, env=make_environment(tree)
    ) as process:
        watched = (psutil.Process(process.pid), usage.peak_mb, ended)
        (sampler := threading.Thread(target=_sample_memory, args=watched, daemon=True)).start()
        process.wait()
        usage.seconds = time.perf_counter() - start
    ended.set()
    sampler.join()
    if process.returncode:
        raise RuntimeError(f"{command} ended with {process.returncode}")
    return usage


def make_environment(tree: Path) -> dict[str, str]:
    """Return an environment in which Python imports kpfcp from this source tree."""
    return os.environ | {"PYTHONPATH": str(tree)}


@contextlib.contextmanager
def use_cores(count: int) -> Iterator[None]:
    """Confine this thread, and the processes that it starts, to so many cores."""
    if sys.platform != "linux" or len(allowed := os.sched_getaffinity(0)) < 2:
        raise click.ClickException("this benchmark needs Linux, and two cores")
    os.sched_setaffinity(0, sorted(allowed)[:count])
    try:
        yield
    finally:
        os.sched_setaffinity(0, allowed)


def _sample_memory(root: psutil.Process, peak_mb: dict[str, float], ended: threading.Event) -> None:
    while not ended.wait(_SAMPLE_EVERY_S):
        with contextlib.suppress(psutil.NoSuchProcess):
            for member in [root, *root.children(recursive=True)]:
                role = "command"
                if member != root:
                    role = "driver" if member.ppid() == root.pid else "worker"
                peak_mb[role] = max(peak_mb.get(role, 0), _read_peak_mb(member))


def _read_peak_mb(process: psutil.Process) -> float:
    """Return the peak resident memory on Linux, and the current amount elsewhere."""
    with contextlib.suppress(OSError, IndexError), open(f"/proc/{process.pid}/status") as status:
        return int(status.read().split("VmHWM:")[1].split()[0]) * 1024 / 1e6
    return float(process.memory_info().rss / 1e6)


def describe_machine() -> str:
    from kpfcp_core.native import LANES

    cpuinfo = Path("/proc/cpuinfo")
    text = cpuinfo.read_text() if cpuinfo.exists() else ""
    fields = dict(re.findall(r"^(model name|cpu family|model)\s*: (.*)", text, re.M))
    name = fields.get("model name", platform.machine())
    if "cpu family" in fields:  # a virtual machine's name may not tell the generation
        name += f" (family {fields['cpu family']}, model {fields['model']})"
    return f"{name}, with {os.cpu_count()} cores, and the kernels {', '.join(LANES)}"


def print_table(header: Iterable[str], rows: Iterable[Iterable[Any]]) -> str:
    """Print a Markdown table, and return its text."""
    names, lines = list(header), []
    print()
    for row in [names, ["---"] * len(names), *rows]:
        lines.append("| " + " | ".join(map(str, row)) + " |")
        print(lines[-1], flush=True)
    return "\n".join(lines)
