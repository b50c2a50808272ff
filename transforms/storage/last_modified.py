"""This module detects a web file's change by its Last-Modified date, where there is no ETag.

Earlier releases left the date out of stamps, so adding it would have all their rows done again.
Instead a dataset records the date at which it first saw each file, and only another date enters
the stamp. Files are looked at from many places and threads, so one record is current at a time.
"""

from __future__ import annotations

import contextlib
import json
from collections.abc import Callable
from dataclasses import dataclass, field

RECORD_PATH = "_work/last_modified.json"


@dataclass
class FirstSeenDates:
    """This records the Last-Modified date that each URL had when a dataset first saw it."""

    by_url: dict[str, str] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self._saved_count = len(self.by_url)

    @classmethod
    def load(cls, read: Callable[[], bytes]) -> FirstSeenDates:
        with contextlib.suppress(FileNotFoundError):
            return cls(json.loads(read()))
        return cls()

    def save(self, write: Callable[[bytes], None]) -> None:
        if len(self.by_url) > self._saved_count:
            write(json.dumps(self.by_url).encode())


_current: FirstSeenDates | None = None


def set_current_dates(dates: FirstSeenDates | None) -> FirstSeenDates | None:
    """Make this record the current one, and return the previous one."""
    global _current
    previous, _current = _current, dates
    return previous


def get_date_if_changed(url: str, date: str) -> str:
    """Return the date, or nothing if it is the one that the current record first saw."""
    return "" if _current and _current.by_url.setdefault(url, date) == date else date
