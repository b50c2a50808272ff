"""A corpus's word error rates before and after, and a confidence interval on their difference."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from kpfcp_core.metrics.confidence import compute_margin, count_digits


class ErrorRates(NamedTuple):
    """Each rate is the sum of the errors over the sum of the words."""

    before: float
    after: float
    margin: float | None
    """The 95% interval is the difference plus or minus this. `compute_margin` may give none."""

    def format_change(self, unit: str = "", interval_name: str = "") -> str:
        """Format the difference in percentage points, with its interval."""
        change = 100 * (self.after - self.before)
        if self.margin is None:
            return f"{change:+.1f}{unit}"
        low, high = change - 100 * self.margin, change + 100 * self.margin
        form = f"+.{count_digits(100 * self.margin, 1)}f"
        return f"{change:{form}}{unit} ({interval_name}{low:{form}} to {high:{form}})"


def compare_error_rates(words: ArrayLike, before: ArrayLike, after: ArrayLike) -> ErrorRates:
    """Take each recording's count of words and of errors. There must be at least one word.

    Errors within a recording are not independent, so the recordings are the samples: the interval
    is Student's, with the standard error of a ratio of two sums.
    """
    lengths, errors_before, errors_after = (np.asarray(x, float) for x in (words, before, after))
    total = lengths.sum()
    rates = float(errors_before.sum() / total), float(errors_after.sum() / total)
    return ErrorRates(*rates, compute_margin(errors_after - errors_before, lengths))
