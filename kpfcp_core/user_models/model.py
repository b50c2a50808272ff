"""What every kind of user's model gives, and the checks of what it states and returns."""

from __future__ import annotations

import math
import threading
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from kpfcp_core.array_types import Samples
from kpfcp_core.checks import as_float, check_rate
from kpfcp_core.errors import InputError
from kpfcp_core.fingerprint import is_tensor
from kpfcp_core.user_code import blame_user_code

DEFAULT_MAX_SECONDS = 30.0
_MAX_SECONDS_RANGE = (0.01, 86_400)
_CALL_LOCK = threading.RLock()  # a runner's threads share a model, which may not expect that


class UserModel(Protocol):
    """Plain data that names a model, and can travel to workers."""

    @property
    def name(self) -> str: ...

    @property
    def fingerprint(self) -> str:
        """A dataset records this, and refuses to resume with another."""

    @property
    def extras(self) -> tuple[str, ...]:
        """A worker needs these extras of this package."""

    def load(self, device: str) -> LoadedModel:
        """Load the model, if this process has not yet, or raise `InputError`."""


@dataclass(frozen=True)
class LoadedModel:
    """A model that is ready to run on one channel, with the limits that it states."""

    name: str
    function: Callable[[Samples, int], Any]
    sample_rate: int | None
    """None means that the model takes each recording's own rate."""
    max_seconds: float
    max_samples: float = math.inf

    @classmethod
    def describe(
        cls,
        name: str,
        function: Callable[[Samples, int], Any],
        get_stated: Callable[[str], Any],
        max_samples: float = math.inf,
    ) -> LoadedModel:
        """Check the `sample_rate` and `max_seconds` that `get_stated` gives, if they are stated."""
        with blame_user_code(f"{name} states a sample_rate that cannot be used"):
            rate = get_stated("sample_rate")
            rate = None if rate is None else check_rate(float(rate))
        with blame_user_code(f"{name} states a max_seconds that cannot be used"):
            stated, (low, high) = get_stated("max_seconds"), _MAX_SECONDS_RANGE
            default = DEFAULT_MAX_SECONDS if max_samples == math.inf else high
            if not (seconds := default if stated is None else float(stated)) >= low:
                raise InputError(f"it must be at least {low}, not {stated}")
        return cls(name, function, rate, min(seconds, high), max_samples)

    def count_window(self, rate: int) -> int:
        """Return the most samples that one call may get."""
        return int(min(self.max_seconds * rate, self.max_samples))

    def run(self, audio: Samples, rate: int) -> Samples:
        """Run the model on float32 (samples,), and raise `InputError` unless it returns as much."""
        with _CALL_LOCK, blame_user_code(f"{self.name} failed"):
            result = self.function(audio.copy(), rate)  # it may write to its input
            return _check_output(result, len(audio)).copy()  # or reuse its output


def drop_batch_axis(result: Any) -> Any:
    """Turn (1, samples) into (samples,), and leave anything else for `LoadedModel.run` to judge."""
    shape: tuple[int, ...] = getattr(result, "shape", ())
    return result[0] if len(shape) == 2 and shape[0] == 1 else result


def _check_output(result: Any, count: int) -> Samples:
    if is_tensor(result):
        result = (result.float() if result.is_floating_point() else result).detach().cpu().numpy()
    if isinstance(result, tuple) or not (array := np.asarray(result)).ndim:
        raise InputError(f"it returned a {type(result).__name__}, not an array of samples")
    if array.dtype.kind != "f":
        raise InputError(f"it returned samples of the type {array.dtype}, not floats")
    if array.ndim != 1:
        raise InputError(f"it returned the shape {array.shape}, not ({count},)")
    if len(array) != count:
        raise InputError(f"it returned the wrong length: {len(array)} samples for {count}")
    return as_float(array)
