"""This module finds the utterances that crash a worker, by running them in a subprocess.

Only a shard that has been retried several times pays for this. It works on every runner.
"""

import contextlib
import functools
import os
import pickle
import signal
import subprocess
import sys
from collections.abc import Callable

from schemas.records import Failure, Item
from transforms.stages import StageTimer, use_timer
from transforms.storage import StorageError, file_cache
from transforms.utterance import make_failure


def find_crashes(process: Callable[[Item], object], items: list[Item]) -> dict[str, Failure]:
    """Run the items in a subprocess. Return a Failure, by item id, for each that crashes it."""
    crashes = {}
    while items:
        child = subprocess.run(
            [sys.executable, "-P", "-m", __name__],
            input=pickle.dumps((process, items)),
            capture_output=True,
        )
        if child.returncode == 0:
            break
        if not child.stdout:
            raise RuntimeError(f"cannot start a process: {child.stderr.decode(errors='replace')}")
        index, stage = child.stdout.decode().splitlines()[-1].split()
        code, item = child.returncode, items[int(index)]
        cause = signal.strsignal(-code) if code < 0 else f"exit status {code}"
        crashes[item.id] = make_failure(item, stage, f"it crashed its worker ({cause})")
        items = items[int(index) + 1 :]
    return crashes


def _main() -> None:
    progress_fd = os.dup(1)
    os.dup2(2, 1)  # whatever a library prints stays out of the progress
    process, items = pickle.load(sys.stdin.buffer)

    def report(index: int, stage: str) -> None:
        os.write(progress_fd, f"{index} {stage}\n".encode())

    with file_cache.enable_cache():
        for index, item in enumerate(items):
            clock = StageTimer(functools.partial(report, index))
            with use_timer(clock), contextlib.suppress(StorageError):  # the real run will report it
                process(item)


if __name__ == "__main__":
    _main()
