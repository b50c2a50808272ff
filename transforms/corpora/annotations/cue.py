"""One segment, as a file of annotations gives it."""

from __future__ import annotations

import math
from typing import NamedTuple

_MAX_SECONDS = 1e9


class Cue(NamedTuple):
    """A cue is a stretch of a recording, with the number of the line that gives its times."""

    line: int
    start_s: float = math.nan
    end_s: float = math.nan
    text: str | None = None
    speaker: str | None = None
    recording: str | None = None
    """RTTM and STM name the recording, and its `channel`, in every line."""
    channel: str | None = None
    is_word: bool = False
    """It is one word or phone of an alignment, and not an utterance."""
    problem: str | None = None

    def check(self) -> Cue:
        """Return the cue, with a `problem` if its times are impossible."""
        if self.problem or 0 <= self.start_s < round(self.end_s, 6) < _MAX_SECONDS:
            return self
        if not 0 <= self.start_s < _MAX_SECONDS or not self.end_s < _MAX_SECONDS:
            return self._replace(problem="its times are not positive numbers of seconds")
        return self._replace(
            problem=f"its end, {self.end_s:g} s, is not after its start, {self.start_s:g} s"
        )


def parse_seconds(text: str) -> float:
    """Parse a number with a decimal point or comma. Anything else gives NaN."""
    try:
        return float(text.replace(",", "."))
    except ValueError:
        return math.nan
