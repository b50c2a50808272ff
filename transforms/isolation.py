"""Finds the utterances that kill their process, by trying them in one that can be spared.

Only a shard that has been started again and again pays for this. It works on every runner.
"""

from __future__ import annotations

import contextlib
import os
import pickle
import signal
import subprocess
import sys
from collections.abc import Callable

from transforms.storage import StorageError
from transforms.utterance import Utterance, guard

Stages = list[tuple[str, Callable[[Utterance], Utterance]]]


def find_crashes(stages: Stages, utterances: list[Utterance]) -> dict[str, tuple[str, str]]:
    """The stage and the reason, by id."""
    crashes = {}
    while utterances:
        done = subprocess.run(
            [sys.executable, "-P", "-m", __name__],
            input=pickle.dumps((stages, utterances)),
            capture_output=True,
        )
        if done.returncode == 0:
            break
        if not done.stdout:
            raise RuntimeError(f"cannot start a process: {done.stderr.decode(errors='replace')}")
        index, stage = done.stdout.decode().splitlines()[-1].split()
        code = done.returncode
        how = signal.strsignal(-code) if code < 0 else f"exit status {code}"
        crashes[utterances[int(index)].id] = (stage, f"it crashed its worker ({how})")
        utterances = utterances[int(index) + 1 :]
    return crashes


def _main() -> None:
    progress = os.dup(1)
    os.dup2(2, 1)  # whatever a library prints stays out of the progress
    stages, utterances = pickle.load(sys.stdin.buffer)
    for index, utterance in enumerate(utterances):
        with contextlib.suppress(StorageError):  # the real run will meet it, and report it
            for stage, action in stages:
                os.write(progress, f"{index} {stage}\n".encode())
                utterance = guard(stage, action, utterance)


if __name__ == "__main__":
    _main()
