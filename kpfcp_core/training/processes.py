"""Starts the processes that help with training, each joined to this one by a pipe."""

import contextlib
import multiprocessing
import signal
from collections.abc import Callable, Iterator
from multiprocessing.connection import Connection
from typing import Any

CONTEXT = multiprocessing.get_context("spawn")
_PIPE_CLOSED = (EOFError, ConnectionError)


def start_worker(serve: Callable[..., None], *arguments: Any) -> Connection:
    """Run `serve(pipe, *arguments)` in a new process, which ends when the returned pipe closes."""
    ours, theirs = CONTEXT.Pipe()
    CONTEXT.Process(
        target=_serve_until_closed, args=(serve, theirs, *arguments), daemon=True
    ).start()
    theirs.close()
    return ours


@contextlib.contextmanager
def report_dead_worker() -> Iterator[None]:
    """Turn the error of a pipe that a worker has closed into one that says what to do."""
    try:
        yield
    except _PIPE_CLOSED as error:
        raise ChildProcessError("a training worker died; the same command resumes") from error


def _serve_until_closed(serve: Callable[..., None], *arguments: Any) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # On Ctrl-C, the parent saves and then closes.
    with contextlib.suppress(*_PIPE_CLOSED):
        serve(*arguments)
