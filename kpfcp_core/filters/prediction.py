"""Linear prediction of a room's tail from earlier frames of one microphone, or of several."""

from __future__ import annotations

import numpy as np

from kpfcp_core.arrays import Real, Spectrum
from kpfcp_core.filters.kernel import Rls
from kpfcp_core.settings import FilterSettings


class DelayedPrediction:
    """Subtracts from a target what the sources predict of it, from `delay` frames before."""

    def __init__(
        self,
        bins: int,
        sources: int,
        delay: int,
        settings: FilterSettings,
        *,
        kronecker: bool,
        cautious: bool = False,
    ) -> None:
        self._rls = Rls(
            bins, settings, kronecker=kronecker, predictive=True, cautious=cautious, sources=sources
        )
        self._earlier = np.zeros((delay, sources, bins), np.complex64)
        self._span = delay + settings.taps // sources

    def process(self, target: Spectrum, sources: Spectrum, weight: Real) -> Spectrum:
        """`sources` is (frames, sources, bins); the others, and the result, are (frames, bins)."""
        joined = np.concatenate([self._earlier, sources])
        self._earlier = joined[len(sources) :]
        return self._rls.process(np.ascontiguousarray(target), joined[: len(sources)], weight)

    def pause(self) -> None:
        """Let silence pass, so that the next frames need not follow from the last ones."""
        silence = np.zeros((self._span, *self._earlier.shape[1:]), np.complex64)
        self.process(silence[:, 0], silence, np.ones(silence[:, 0].shape, np.float32))
