"""Parsing a manifest's starts and durations, with decimal points or commas."""

import math
import re
from collections.abc import Callable, Iterable
from typing import Any

from kpfcp_core.errors import InputError

_AMBIGUOUS = re.compile(r"[1-9]\d{0,2}[.,]\d{3}")  # thousands, or three decimals?
_PLAIN = re.compile(r"\d+(?:\.\d+)?")
_THOUSANDS_SPACE = re.compile(r"(?<=\d)[\s'](?=\d{3}(?!\d))")
_LAST_MARK = re.compile(r"([.,])\d*+$")
_MAX_SECONDS = 1e12
_CACHE_SIZE = 100_000


class AmbiguousManifestError(InputError):
    """What is unclear is how the whole manifest is written, so no row of it can be trusted."""


class SecondsParser:
    """This parses each value by the decimal mark that the whole manifest shows."""

    def __init__(self, values: Callable[[], Iterable[Any]], *, semicolons: bool = False) -> None:
        """`values` yields all of the manifest's times. It is called only if one is ambiguous."""
        self._values, self._semicolons = values, semicolons
        self._is_decimal: dict[str, bool] = {}
        self._shows_marks = False
        self._cache: dict[str, float] = {}
        """A long manifest has the same times again and again."""

    def parse(self, value: Any, column: str) -> float | None:
        if isinstance(value, str) and (cached := self._cache.get(value)) is not None:
            return cached
        if value is None or value == "":
            return None
        try:
            seconds = self._parse_text(value, column) if isinstance(value, str) else float(value)
        except InputError:
            raise
        except (ValueError, TypeError, OverflowError):
            seconds = math.nan
        if not 0 <= seconds < _MAX_SECONDS or value is True or value is False:
            raise InputError(f"the {column} {value!r} is not a positive number of seconds")
        if isinstance(value, str):
            if len(self._cache) > _CACHE_SIZE:
                self._cache.clear()
            self._cache[value] = seconds
        return seconds

    def _marks_decimals(self, mark: str) -> bool:
        if mark not in self._is_decimal:
            marks = set()
            for value in self._values():
                is_unambiguous = isinstance(value, str) and not _AMBIGUOUS.fullmatch(value)
                if is_unambiguous and (match := _LAST_MARK.search(value)):
                    marks.add(match[1])
                    if mark in marks:
                        break
            self._shows_marks = bool(marks)
            self._is_decimal[mark] = mark in (marks or (".," if self._semicolons else "."))
        return self._is_decimal[mark]

    def _parse_text(self, value: str, column: str) -> float:
        if _PLAIN.fullmatch(value) and (value[-4:-3] != "." or self._is_decimal.get(".")):
            return float(value)
        text = _THOUSANDS_SPACE.sub("", value.strip().lstrip("'"))  # `'` marks text in Excel
        if _AMBIGUOUS.fullmatch(text):
            if not self._marks_decimals(text[-4]):
                raise (InputError if self._shows_marks else AmbiguousManifestError)(
                    f"the {column} {value!r} could mean {text.replace(text[-4], '')} s or "
                    f"{text.replace(',', '.')} s: write it with a fourth decimal, or with no mark"
                )
        elif re.fullmatch(r"\d{1,3}([.,])\d{3}(?!\1)[.,]\d+", text):
            text = re.sub("[.,]", "", text, count=1)
        text = text.replace(",", ".")
        if clock := re.fullmatch(r"(\d+):(\d\d):(\d\d(?:\.\d+)?)", text):
            return 3600 * int(clock[1]) + 60 * int(clock[2]) + float(clock[3])
        return float(text)
