"""A list's starts and durations, with decimal points or commas."""

from __future__ import annotations

import math
import re
from collections.abc import Iterable
from typing import Any

from kpfcp_core.errors import InputError

_GROUPED = re.compile(r"[1-9]\d{0,2}[.,]\d{3}")  # thousands, or three decimals?


class Seconds:
    """Reads each value by what the whole list shows of its decimal mark."""

    def __init__(self, values: Iterable[Any], *, semicolons: bool = False) -> None:
        clear = (x for x in values if isinstance(x, str) and not _GROUPED.fullmatch(x))
        self._marks = {found[1] for x in clear if (found := re.search(r"([.,])\d*$", x))}
        self._semicolons = semicolons

    def parse(self, value: Any, column: str) -> float | None:
        if value is None or value == "":
            return None
        try:
            seconds = self._text(value, column) if isinstance(value, str) else float(value)
        except InputError:
            raise
        except (ValueError, TypeError):
            seconds = math.nan
        if not 0 <= seconds < math.inf or (column == "duration" and not seconds):
            raise InputError(f"the {column} {value!r} is not a positive number of seconds")
        return seconds

    def _text(self, value: str, column: str) -> float:
        text = re.sub(r"[\s']", "", value)
        if _GROUPED.fullmatch(text):
            usual = self._marks or ({".", ","} if self._semicolons else {"."})
            if text[-4] not in usual:
                raise InputError(
                    f"the {column} {value!r} could mean {text.replace(text[-4], '')} s or "
                    f"{text.replace(',', '.')} s: write it with a fourth decimal, or with no mark"
                )
        elif re.fullmatch(r"\d{1,3}([.,])\d{3}(?!\1)[.,]\d+", text):
            text = re.sub("[.,]", "", text, count=1)
        text = text.replace(",", ".")
        if clock := re.fullmatch(r"(\d+):(\d\d):(\d\d(?:\.\d+)?)", text):
            return 3600 * int(clock[1]) + 60 * int(clock[2]) + float(clock[3])
        return float(text)
