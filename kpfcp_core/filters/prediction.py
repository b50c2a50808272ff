"""Predicts a room's reverberant tail from earlier frames of one microphone, or of several."""

import numpy as np

from kpfcp_core.array_types import RealArray, Spectrum
from kpfcp_core.filters.rls import Rls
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
        update_interval: int = 1,
    ) -> None:
        self._rls = Rls(
            bins,
            settings,
            kronecker=kronecker,
            predictive=True,
            cautious=cautious,
            sources=sources,
            update_interval=update_interval,
        )
        self._history = np.zeros((delay, sources, bins), np.complex64)
        self._span = delay + settings.taps // sources

    def process(self, target: Spectrum, sources: Spectrum, weight: RealArray) -> Spectrum:
        """Return the prediction error (frames, bins). `sources` is (frames, sources, bins)."""
        joined = np.concatenate([self._history, sources])
        self._history = joined[len(sources) :]
        return self._rls.process(np.ascontiguousarray(target), joined[: len(sources)], weight)

    def pause(self) -> None:
        """Feed the filter silence, so that the next frames need not follow from the last ones."""
        silence = np.zeros((self._span, *self._history.shape[1:]), np.complex64)
        self.process(silence[:, 0], silence, np.ones(silence[:, 0].shape, np.float32))
