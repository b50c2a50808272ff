"""Shows progress on standard error: a bar on a terminal, and a line now and then in a log."""

import contextlib
import sys
import time
from collections.abc import Callable, Iterator

_LOG_EVERY_S = 60
_FIRST_LINE_S = 3


@contextlib.contextmanager
def progress_bar(title: str, total: float) -> Iterator[Callable[..., None]]:
    """Show the progress of work of known size. Call the yielded `show(done, note="")`."""
    if not sys.stderr.isatty():
        yield _ProgressLog(title, total).show
        return
    from rich import progress
    from rich.console import Console

    columns = [
        progress.TextColumn(title),
        progress.BarColumn(),
        progress.TaskProgressColumn(),
        progress.TimeRemainingColumn(),
        progress.TextColumn("left  {task.description}", markup=False),
    ]
    console = Console(stderr=True)
    with progress.Progress(
        *columns, console=console, transient=True, speed_estimate_period=300
    ) as bar:
        task = bar.add_task("", total=total)
        yield lambda done, note="": bar.update(task, completed=done, description=note)


@contextlib.contextmanager
def status_line(title: str) -> Iterator[Callable[[str], None]]:
    """Yield `show(text)`, for work of unknown size. A log gets lines, ever more rarely."""
    if sys.stderr.isatty():
        from rich.console import Console

        with Console(stderr=True).status(title) as line:
            yield lambda text: line.update(f"{title}: {text}")
        return
    start = time.monotonic()
    quiet_until = start + _FIRST_LINE_S

    def show(text: str) -> None:
        nonlocal quiet_until
        if (now := time.monotonic()) > quiet_until:
            quiet_until = now + min(now - start, _LOG_EVERY_S)
            print(f"{title}: {text}", file=sys.stderr, flush=True)

    yield show


class _ProgressLog:
    def __init__(self, title: str, total: float) -> None:
        self._title, self._total = title, total
        self._first: tuple[float, float] | None = None
        self._last = time.monotonic()

    def show(self, done: float, note: str = "") -> None:
        now = time.monotonic()
        start_time, start_done = self._first = self._first or (now, done)
        if now - self._last > _LOG_EVERY_S and done > start_done:
            self._last, left_s = (
                now,
                (now - start_time) * (self._total - done) / (done - start_done),
            )
            line = f"{self._title}: {done / self._total:.0%}, {left_s / 60:.0f} min left  {note}"
            print(line.rstrip(), file=sys.stderr, flush=True)
