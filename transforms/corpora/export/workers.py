"""Runs an export's batches in several processes, and gives their results in order.

This process is one of them, so it works while the others start, and a small export never waits.
"""

import collections
import contextlib
import itertools
import os
import pickle
import queue
import signal
import subprocess
import sys
import threading
import traceback
from collections.abc import Generator, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any

from kpfcp_core.errors import InputError
from transforms.corpora.export.batches import Batch, Written
from transforms.storage import StorageError

_BATCHES_AHEAD = 8
"""So many batches for each process may be waiting or done, before the first of them is needed."""


@dataclass
class _Task:
    batch: Batch
    future: Future[list[Written]]


def run_batches(batches: Iterable[Batch], processes: int) -> Generator[Written, None, None]:
    """Yield each batch's files. Closing the generator ends the other processes."""
    batches = iter(batches)
    first = list(itertools.islice(batches, processes))
    batches = itertools.chain(first, batches)
    if len(first) < 2:
        for batch in batches:
            yield from batch.run()
        return
    with contextlib.closing(_Pool(len(first) - 1)) as pool:
        tasks: collections.deque[_Task] = collections.deque()
        while True:
            more = itertools.islice(batches, _BATCHES_AHEAD * processes - len(tasks))
            tasks += (_Task(batch, pool.submit(batch)) for batch in more)
            if not tasks:
                return
            if not tasks[0].future.done() and (
                own := next((task for task in tasks if task.future.cancel()), None)
            ):
                own.future = Future()
                own.future.set_result(own.batch.run())
            else:
                yield from tasks.popleft().future.result()


class _Pool:
    """Each of its threads feeds one process, and takes no batch before that has started."""

    def __init__(self, size: int) -> None:
        self._processes = [
            subprocess.Popen(
                [sys.executable, "-P", "-m", __name__],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                start_new_session=True,  # Ctrl-C is for this process, which then ends the others
            )
            for _ in range(size)
        ]
        self._unclaimed, self._own = list(self._processes), threading.local()
        self._threads = ThreadPoolExecutor(size, initializer=self._claim_process)

    def submit(self, batch: Batch) -> Future[list[Written]]:
        return self._threads.submit(self._run, batch)

    def close(self) -> None:
        self._threads.shutdown(wait=False, cancel_futures=True)
        for process in self._processes:
            process.kill()
        self._threads.shutdown()
        for process in self._processes:
            with contextlib.suppress(BrokenPipeError), process:  # this closes its pipes
                pass

    def _claim_process(self) -> None:
        self._own.process = self._unclaimed.pop()
        self._own.process.stdout.read(1)

    def _run(self, batch: Batch) -> list[Written]:
        process = self._own.process
        try:
            _send(batch, process.stdin)
            result: list[Written] | Exception = pickle.load(process.stdout)
        except (BrokenPipeError, EOFError, pickle.UnpicklingError) as error:
            code = process.wait()
            cause = signal.strsignal(-code) if code < 0 else f"exit status {code}"
            raise ChildProcessError(f"a worker died ({cause}) at {batch.files[0]}") from error
        if isinstance(result, Exception):
            raise result
        return result


def _send(value: object, pipe: Any) -> None:
    pipe.write(pickle.dumps(value))
    pipe.flush()


def _main() -> None:
    results = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # whatever a library prints stays out of the results
    batches: queue.SimpleQueue[Batch] = queue.SimpleQueue()

    def receive() -> None:
        """End this process with the command, even in the middle of a batch."""
        with _exit_afterwards():
            while True:
                batches.put(pickle.load(sys.stdin.buffer))

    threading.Thread(target=receive, daemon=True).start()
    with _exit_afterwards():
        os.write(results.fileno(), b".")
        while True:
            try:
                result: object = batches.get().run()
            except (InputError, StorageError, OSError) as error:
                result = error
            _send(result, results)


@contextlib.contextmanager
def _exit_afterwards() -> Iterator[None]:
    """End the process from either of its threads, and silently if the command has gone."""
    try:
        yield
    except (BrokenPipeError, EOFError, pickle.UnpicklingError):
        pass
    except BaseException:
        traceback.print_exc()
    os._exit(1)


if __name__ == "__main__":
    _main()
