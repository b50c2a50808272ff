"""The 95% confidence interval of a corpus's figure, with its recordings as the samples."""

import math

import numpy as np

from kpfcp_core.array_types import RealArray

_ROUNDING_ERROR = 1e-9


def compute_margin(sums: RealArray, sizes: RealArray) -> float | None:
    """Return half of Student's interval on the ratio `sums.sum() / sizes.sum()`.

    There is none for one recording, or for several that all have the same ratio: those show
    nothing of how recordings differ, and an interval of no width would claim certainty.
    """
    from scipy.special import stdtrit

    count, total = len(sums), sizes.sum()
    residuals = sums - sums.sum() / total * sizes
    if np.abs(residuals).max() <= _ROUNDING_ERROR * np.abs(sums).max():
        return None
    margin = float(stdtrit(count - 1, 0.975) * np.sqrt(count * residuals.var(ddof=1)) / total)
    return margin if math.isfinite(margin) else None


def count_digits(margin: float, least: int) -> int:
    """Return how many decimals it takes for a margin not to be rounded away."""
    return max(least, -math.floor(math.log10(margin)))


def format_margin(margin: float, digits: int) -> str:
    return f"±{margin:.{count_digits(margin, digits)}f}"
