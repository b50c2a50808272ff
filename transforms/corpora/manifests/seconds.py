"""A list's starts and durations, with decimal points or commas."""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Iterable
from typing import Any

from kpfcp_core.errors import InputError

_GROUPED = re.compile(r"[1-9]\d{0,2}[.,]\d{3}")  # thousands, or three decimals?
_PLAIN = re.compile(r"\d+(?:\.\d+)?")
_LAST_MARK = re.compile(r"([.,])\d*+$")
_LONGEST_S = 1e12
_REMEMBERED = 100_000


class Seconds:
    """Reads each value by what the whole list shows of its decimal mark."""

    def __init__(self, values: Callable[[], Iterable[Any]], *, semicolons: bool = False) -> None:
        """`values` gives all of the list's times. It is called only for one that is unclear."""
        self._values, self._semicolons = values, semicolons
        self._is_decimal: dict[str, bool] = {}
        self._known: dict[str, float] = {}
        """A long list has the same times again and again."""

    def parse(self, value: Any, column: str) -> float | None:
        if isinstance(value, str) and (known := self._known.get(value)) is not None:
            return known
        if value is None or value == "":
            return None
        try:
            seconds = self._text(value, column) if isinstance(value, str) else float(value)
        except InputError:
            raise
        except (ValueError, TypeError, OverflowError):
            seconds = math.nan
        if not 0 <= seconds < _LONGEST_S:
            raise InputError(f"the {column} {value!r} is not a positive number of seconds")
        if isinstance(value, str):
            if len(self._known) > _REMEMBERED:
                self._known.clear()
            self._known[value] = seconds
        return seconds

    def _marks_decimals(self, mark: str) -> bool:
        if mark not in self._is_decimal:
            shown = set()
            for value in self._values():
                clear = isinstance(value, str) and not _GROUPED.fullmatch(value)
                if clear and (found := _LAST_MARK.search(value)):
                    shown.add(found[1])
                    if mark in shown:
                        break
            self._is_decimal[mark] = mark in (shown or (".," if self._semicolons else "."))
        return self._is_decimal[mark]

    def _text(self, value: str, column: str) -> float:
        if _PLAIN.fullmatch(value) and (value[-4:-3] != "." or self._is_decimal.get(".")):
            return float(value)
        text = re.sub(r"[\s']", "", value)
        if _GROUPED.fullmatch(text):
            if not self._marks_decimals(text[-4]):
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
