"""This module measures time and memory, and prints tables."""

import contextlib
import math
import subprocess
import sys
import time
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import Any

import psutil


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
    """The keys are `command`, `driver` and `worker`, which is the largest of the workers."""


def run_command(*arguments: Any) -> Usage:
    """Run `kpfcp`, sampling its processes' resident memory."""
    usage, start = Usage(), time.perf_counter()
    command = [sys.executable, "-P", "-m", "pipelines", *map(str, arguments)]
    with subprocess.Popen(command, stdout=subprocess.DEVNULL) as process:
        root = psutil.Process(process.pid)
        while process.poll() is None:
            with contextlib.suppress(psutil.NoSuchProcess):
                for member in [root, *root.children(recursive=True)]:
                    role = "command"
                    if member != root:
                        role = "driver" if member.ppid() == root.pid else "worker"
                    usage.peak_mb[role] = max(usage.peak_mb.get(role, 0), _read_peak_mb(member))
            time.sleep(0.2 if time.perf_counter() - start > 3 else 0.01)
    if process.returncode:
        raise RuntimeError(f"{command} ended with {process.returncode}")
    usage.seconds = time.perf_counter() - start
    return usage


def _read_peak_mb(process: psutil.Process) -> float:
    """Return the peak resident memory on Linux, and the current amount elsewhere."""
    with contextlib.suppress(OSError, IndexError), open(f"/proc/{process.pid}/status") as status:
        return int(status.read().split("VmHWM:")[1].split()[0]) * 1024 / 1e6
    return float(process.memory_info().rss / 1e6)


def print_table(header: Iterable[str], rows: Iterable[Iterable[Any]]) -> None:
    names = list(header)
    print()
    for row in [names, ["---"] * len(names), *rows]:
        print("| " + " | ".join(map(str, row)) + " |", flush=True)
