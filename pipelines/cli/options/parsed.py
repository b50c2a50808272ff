"""Parses option values that hold several numbers, such as `0.3:0.8` or `5x5x3`."""

import math
from collections.abc import Callable
from typing import Any

import click

from kpfcp_core.settings import RangeOrList


class _ParsedType(click.ParamType):
    def __init__(self, name: str, parse: Callable[[str], Any]) -> None:
        self.name, self._parse = name, parse

    def get_metavar(self, param: click.Parameter, ctx: click.Context) -> str:
        return self.name

    def convert(self, value: Any, param: Any, ctx: Any) -> Any:
        try:
            return self._parse(value) if isinstance(value, str) else value
        except ValueError:
            self.fail(f"{value!r} is not of the form {self.name}", param, ctx)


def _parse_numbers(text: str, separator: str, *counts: int) -> tuple[float, ...]:
    numbers = tuple(float(part) for part in text.split(separator))
    if any(map(math.isnan, numbers)) or (counts and len(numbers) not in counts):
        raise ValueError
    return numbers


def _parse_range(text: str) -> tuple[float, float]:
    numbers = _parse_numbers(text, ":", 1, 2)
    if numbers[0] > numbers[-1] or (len(numbers) == 2 and math.inf in map(abs, numbers)):
        raise ValueError
    return numbers[0], numbers[-1]


def _parse_range_or_list(text: str) -> RangeOrList:
    return (
        RangeOrList(_parse_range(text))
        if ":" in text
        else RangeOrList.listed(*_parse_numbers(text, ","))
    )


def _parse_sizes(text: str) -> tuple[Any, Any]:
    smallest, _, largest = text.lower().partition(":")
    return _parse_numbers(smallest, "x", 3), _parse_numbers(largest or smallest, "x", 3)


def _parse_factors(text: str) -> tuple[float, float]:
    numbers = _parse_numbers(text, ",", 1, 2)
    return numbers[0], numbers[-1]


def join_numbers(numbers: tuple[float, ...], separator: str) -> str:
    return separator.join(f"{number:g}" for number in numbers)


RANGE = _ParsedType("LOW:HIGH", _parse_range)
RANGE_OR_LIST = _ParsedType("LOW:HIGH|A,B,...", _parse_range_or_list)
SIZES = _ParsedType("LxWxH[:LxWxH]", _parse_sizes)
FACTORS = _ParsedType("A[,B]", _parse_factors)
