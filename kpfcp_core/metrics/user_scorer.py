"""A user's own score: `NAME(before, after, sample_rate)` returns numbers by column."""

import functools
import math
import statistics
import tempfile
import weakref
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from kpfcp_core.array_types import Samples
from kpfcp_core.errors import InputError
from kpfcp_core.metrics.scorer import Chunk, Column, Context, Meter, Need, Scorer
from kpfcp_core.user_code import UserCode, blame_user_code


class UserMeter(Meter):
    """Keeps the recording in a temporary file, since the user's function takes it whole.

    The function is called for each channel, and a column is the mean of those that have a value.
    """

    def __init__(self, rate: int, code: UserCode, device: str) -> None:
        self.rate, self._code, self._device = rate, code, device
        self._file = tempfile.TemporaryFile()  # noqa: SIM115 (it is closed with the meter)
        weakref.finalize(self, self._file.close)
        self._channels = 0
        self._results: list[dict[str, float]] | None = None
        self._error = ""

    def add(self, chunk: Chunk) -> None:
        self._channels = chunk.audio.shape[1]
        self._file.write(chunk.audio.astype(np.float32).tobytes())

    def map_channel(self, channel: int) -> Samples:
        """Return one channel, read on demand. Writing to it changes only the caller's copy."""
        self._file.flush()
        samples = np.memmap(self._file, np.float32, "c").reshape(-1, self._channels)
        return np.ascontiguousarray(samples[:, channel])

    def read(self, column: str, context: Context) -> float:
        if self._results is None:
            self._results = [self._score(x, context) for x in range(self._channels)]
        values = [x[column] for x in self._results if math.isfinite(x.get(column, math.nan))]
        if not values:
            raise InputError(self._error or f"{self._code.name} gave no finite number")
        return statistics.fmean(values)

    def _score(self, channel: int, context: Context) -> dict[str, float]:
        before = context.input_meters[self._code.name].map_channel(channel)
        try:
            return _call(self._code, self._device, before, self.map_channel(channel), self.rate)
        except InputError as error:
            self._error = str(error)
            return {}


def find_columns(code: UserCode, speech: Samples, rate: int) -> list[str]:
    """Return the names in the function's attribute `columns`, or else those that a trial gives."""
    names = getattr(code.load(), "columns", None)
    if names is None:
        try:
            names = list(_call(code, "cpu", speech.copy(), speech / 2, rate))
        except InputError as error:
            raise InputError(
                f"{error}. That was a trial on a sample of speech, to learn the columns: "
                "list them in its attribute `columns` to skip it"
            ) from error
    is_list = isinstance(names, list | tuple) and len(names) > 0
    if not is_list or not all(isinstance(name, str) and name.strip() for name in names):
        raise InputError(f"{code.name} must give one or more columns, named by text, not {names!r}")
    return list(names)


def declare_user_scorer(names: Iterable[str]) -> Scorer:
    """Declare the columns alone, for reading a dataset, which must not import the user's code."""
    return Scorer(tuple(Column(x, x, better=None, digits=3) for x in names), Meter, Need.INPUT)


def make_user_scorer(code: UserCode, names: Iterable[str], device: str) -> Scorer:
    """Make the scorer, to be entered under the code's name."""
    make_meter = functools.partial(UserMeter, code=code, device=device)
    warm_up = functools.partial(_load, code, device)
    return Scorer(declare_user_scorer(names).columns, make_meter, Need.INPUT, warm_up=warm_up)


def _load(code: UserCode, device: str) -> Any:
    """A plan can name this function, but not a bound method."""
    return code.load(device)


def _call(
    code: UserCode, device: str, before: Samples, after: Samples, rate: int
) -> dict[str, float]:
    function = code.load(device)
    with blame_user_code(f"{code.name} failed"):
        result = function(before, after, rate)
        if not isinstance(result, Mapping):
            raise InputError(f"it returned {type(result).__name__}, not a dict of numbers")
        return {name: _to_number(name, value) for name, value in result.items()}


def _to_number(name: str, value: Any) -> float:
    if value is None:
        return math.nan
    if isinstance(value, str) or not hasattr(value, "__float__"):
        raise InputError(f"its {name} is {type(value).__name__}, not a number")
    return float(value.item() if hasattr(value, "item") else value)
