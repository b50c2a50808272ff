"""Option values that hold several numbers, such as `0.3:0.8` or `5x5x3`."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import click

from pipelines.job_options import RangeOrList


class _Parsed(click.ParamType):
    def __init__(self, name: str, parse: Callable[[str], Any]) -> None:
        self.name, self._parse = name, parse

    def get_metavar(self, param: click.Parameter, ctx: click.Context) -> str:
        return self.name

    def convert(self, value: Any, param: Any, ctx: Any) -> Any:
        try:
            return self._parse(value) if isinstance(value, str) else value
        except ValueError:
            self.fail(f"{value!r} is not of the form {self.name}", param, ctx)


def _numbers(text: str, separator: str, *counts: int) -> tuple[float, ...]:
    numbers = tuple(float(part) for part in text.split(separator))
    if any(map(math.isnan, numbers)) or (counts and len(numbers) not in counts):
        raise ValueError
    return numbers


def _span(text: str) -> tuple[float, float]:
    numbers = _numbers(text, ":", 1, 2)
    if numbers[0] > numbers[-1] or (len(numbers) == 2 and math.inf in map(abs, numbers)):
        raise ValueError
    return numbers[0], numbers[-1]


def _values(text: str) -> RangeOrList:
    return RangeOrList(_span(text)) if ":" in text else RangeOrList.listed(*_numbers(text, ","))


def _sizes(text: str) -> tuple[Any, Any]:
    smallest, _, largest = text.lower().partition(":")
    return _numbers(smallest, "x", 3), _numbers(largest or smallest, "x", 3)


def _factors(text: str) -> tuple[float, float]:
    numbers = _numbers(text, ",", 1, 2)
    return numbers[0], numbers[-1]


def joined(numbers: tuple[float, ...], separator: str) -> str:
    return separator.join(f"{number:g}" for number in numbers)


SPAN = _Parsed("LOW:HIGH", _span)
VALUES = _Parsed("LOW:HIGH|A,B,...", _values)
SIZES = _Parsed("LxWxH[:LxWxH]", _sizes)
FACTORS = _Parsed("A[,B]", _factors)
