"""How the refiner's outputs make a spectrum. Training and inference share this one formula."""

from typing import Any


def combine(xp: Any, controls: Any, candidates: Any) -> tuple[Any, Any]:
    """Scale a complex-weighted sum of spectra. Zero controls give GTCRN's estimate back.

    Args:
        xp: `numpy` or `torch`, whichever the arrays belong to.
        controls: 8 planes: the gain's logit, then three complex weights. The last is unused.
        candidates: 9 planes: the size of GTCRN's mask, then four spectra's two parts.

    Returns:
        The real and the imaginary part.
    """
    mask, real, imag = candidates[:3]
    for k in (1, 3, 5):
        a, b, c, d = controls[k], controls[k + 1], candidates[k + 2], candidates[k + 3]
        real, imag = real + a * c - b * d, imag + a * d + b * c
    gain = 2 * mask / (mask + (2 - mask) * xp.exp(-xp.clip(controls[0], -20, 20)))
    return gain * real, gain * imag
