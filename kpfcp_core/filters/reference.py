"""Implements the paper's Algorithm 1 in float64 NumPy. The C kernel is tested against this.

Comments give the algorithm's line numbers. docs/method.md explains each departure from them.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from kpfcp_core.array_types import RealArray, Spectrum
from kpfcp_core.filters.weight import PaperWeight
from kpfcp_core.settings import MAX_INVERSE, FilterSettings


@dataclass
class RlsState:
    """Holds each bin's filter g, and its inverse covariance as U diag(d) U^H."""

    g: Spectrum
    u: Spectrum
    d: RealArray
    forgetting: float

    @classmethod
    def start(cls, g: RealArray, bins: int, forgetting: float, inverse: float) -> RlsState:
        u = np.tile(np.eye(g.size, dtype=complex), (bins, 1, 1))
        d = np.full((bins, g.size), float(inverse))
        return cls(np.tile(g.ravel().astype(complex), (bins, 1)), u, d, forgetting)

    def predict(self, regressor: Spectrum) -> Spectrum:
        return np.einsum("fk,fk->f", self.g.conj(), regressor)


def rls_step(state: RlsState, regressor: Spectrum, target: Spectrum, weight: RealArray) -> None:
    """Advance every bin's filter by one frame: lines 5 to 9, and again 10 to 14.

    The inverse follows Bierman's form of lines 8 and 13, which as printed diverge.

    Args:
        regressor: (bins, taps).
        target: (bins,), the observed frame.
        weight: (bins,), the paper's lambda.
    """
    error = target - state.predict(regressor)  # 5
    f = np.einsum("fij,fi->fj", state.u.conj(), regressor)
    # Partial sums of the gain's numerator and denominator; the last of each is the whole.
    numerator = np.cumsum(state.u * (state.d * f)[:, None, :], axis=2)
    terms = np.column_stack([state.forgetting * weight, state.d * np.abs(f) ** 2])
    denominator = np.cumsum(terms, axis=1)
    gain = numerator[:, :, -1] / denominator[:, -1:]  # 7
    state.u[:, :, 1:] -= numerator[:, :, :-1] * (f.conj() / denominator[:, :-1])[:, None, 1:]  # 8
    state.d *= denominator[:, :-1] / denominator[:, 1:] / state.forgetting
    np.minimum(state.d, MAX_INVERSE, out=state.d)
    state.g += gain * error.conj()[:, None]  # 9


class _Reference:
    def __init__(self, bins: int, settings: FilterSettings) -> None:
        self._weight = PaperWeight(bins, settings.weight_floor)
        self._history = np.zeros((bins, settings.taps), complex)

    def process(self, mixture: Spectrum, direct: Spectrum) -> Spectrum:
        """Return the dereverberated spectrum of the next frames. All three are (frames, bins)."""
        weight = self._weight.process(mixture.astype(complex))  # 4
        out = np.empty(mixture.shape, complex)
        for t, y in enumerate(mixture):  # 2, with all the bins of line 3 at once
            self._history = np.column_stack([direct[t], self._history[:, :-1]])
            out[t] = direct[t] + y - self._adapt(self._history, y, weight[t])  # 15
        return out

    def _adapt(self, s: Spectrum, y: Spectrum, weight: RealArray) -> Spectrum:
        """Update the filter, and return what it then predicts."""
        raise NotImplementedError


class ReferenceKroneckerFCP(_Reference):
    def __init__(self, bins: int, settings: FilterSettings) -> None:
        super().__init__(bins, settings)
        self._shape = k2, k1 = settings.k2, settings.k1
        g1, g2 = np.zeros((settings.order, k1)), np.eye(settings.order, k2)  # 1: the identity
        g1[0, 0] = 1
        self.one = RlsState.start(g1, bins, settings.factors[0], settings.initial_inverse)
        self.two = RlsState.start(g2, bins, settings.factors[1], settings.initial_inverse)

    def _adapt(self, s: Spectrum, y: Spectrum, weight: RealArray) -> Spectrum:
        bins, (k2, k1) = len(s), self._shape
        taps = s.reshape(bins, k2, k1)
        s2 = np.einsum("fpj,fji->fpi", self.two.g.reshape(bins, -1, k2).conj(), taps)  # G2^H s
        rls_step(self.one, s2.reshape(bins, -1), y, weight)  # 5 to 9
        s1 = np.einsum("fpi,fji->fpj", self.one.g.reshape(bins, -1, k1).conj(), taps)  # G1^H s
        rls_step(self.two, s1.reshape(bins, -1), y, weight)  # 10 to 14
        return self.two.predict(s1.reshape(bins, -1))


class ReferenceOnlineFCP(_Reference):
    def __init__(self, bins: int, settings: FilterSettings) -> None:
        super().__init__(bins, settings)
        identity = np.eye(1, settings.taps)
        self._state = RlsState.start(identity, bins, settings.factors[0], settings.initial_inverse)

    def _adapt(self, s: Spectrum, y: Spectrum, weight: RealArray) -> Spectrum:
        rls_step(self._state, s, y, weight)
        return self._state.predict(s)


class ReferencePrediction:
    """Defines the predictive filter, which is not the paper's. `kernel.Rls` says how it differs."""

    def __init__(
        self,
        bins: int,
        settings: FilterSettings,
        *,
        kronecker: bool,
        cautious: bool,
        a_posteriori: bool,
    ) -> None:
        self._settings, self._kronecker, self._cautious = settings, kronecker, cautious
        self._a_posteriori = a_posteriori
        self._history = np.zeros((bins, settings.taps), complex)
        g1 = np.zeros((settings.order, settings.k1) if kronecker else settings.taps)
        self._first, self._second = (
            RlsState.start(g, bins, factor, settings.initial_inverse)
            for g, factor in zip(
                [g1, np.eye(settings.order, settings.k2)], settings.factors, strict=True
            )
        )

    def process(self, target: Spectrum, sources: Spectrum, weight: RealArray) -> Spectrum:
        """Return the prediction error (frames, bins). `sources` is (frames, sources, bins)."""
        errors = np.empty(target.shape, complex)
        for t, y in enumerate(target):
            self._history = np.column_stack([sources[t].T, self._history])[:, : self._settings.taps]
            prior, posterior = self._adapt(y, weight[t])
            confidence = np.abs((y - posterior) / (y - prior)) ** 2 if self._cautious else 1
            errors[t] = y - confidence * (posterior if self._a_posteriori else prior)
            for state in (self._first, self._second):
                np.minimum(state.d, self._settings.initial_inverse, out=state.d)
        return errors

    def _adapt(self, y: Spectrum, weight: RealArray) -> tuple[Spectrum, Spectrum]:
        """Update the filter, and return what it predicts before and after the update."""
        bins, k1, k2 = len(y), self._settings.k1, self._settings.k2
        if not self._kronecker:
            predicted = self._first.predict(self._history)
            rls_step(self._first, self._history, y, weight)
            return predicted, self._first.predict(self._history)
        taps = self._history.reshape(bins, k2, k1)
        g1, g2 = self._first.g.reshape(bins, -1, k1), self._second.g.reshape(bins, -1, k2)
        s2 = np.einsum("fpj,fji->fpi", g2.conj(), taps).reshape(bins, -1)
        predicted = self._first.predict(s2)
        rls_step(self._first, s2, y, weight)
        rls_step(
            self._second, np.einsum("fpi,fji->fpj", g1.conj(), taps).reshape(bins, -1), y, weight
        )
        norm = 0.5 + 0.5 * np.square(np.abs(g2)).sum(2, keepdims=True)
        g1 *= norm
        g2 /= norm
        return predicted, np.einsum("fpj,fpi,fji->f", g2.conj(), g1.conj(), taps)
