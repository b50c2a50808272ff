"""Runs recursive least squares (RLS) on the C kernel, and with it KP-FCP and online FCP."""

from numbers import Integral

import numpy as np

from kpfcp_core.array_types import RealArray, Spectrum
from kpfcp_core.errors import InputError
from kpfcp_core.filters.weight import PaperWeight
from kpfcp_core.native import LANES, aligned_zeros, choose_instruction_set, kernels
from kpfcp_core.settings import FilterSettings

_PAPER = FilterSettings()


class Rls:
    """An RLS filter for each bin, which predicts `target` from `source` and returns the error.

    The paper's filter starts as the identity, and gives the error after each update. A
    `predictive` one starts at zero, gives the error before it, never lets its inverse exceed the
    initial one, and keeps its two factors' scales from drifting. A `cautious` one also scales its
    prediction by the share of the error's power that the update leaves: a filter that one frame
    moves much is not yet to be trusted. With `a_posteriori`, it gives the error after the update.

    With several `sources`, the taps are each one's newest frame, then each one's frame before, and
    so on. So where `k1` is their number, the Kronecker product is of microphones and delays.

    It adapts to the last of every `update_interval` frames, and only filters the others.
    """

    def __init__(
        self,
        bins: int,
        settings: FilterSettings,
        *,
        kronecker: bool,
        predictive: bool = False,
        cautious: bool = False,
        a_posteriori: bool = False,
        sources: int = 1,
        update_interval: int = 1,
    ) -> None:
        if kronecker:
            settings.check_order()
        shape = (settings.k1, settings.k2, settings.order if kronecker else 0)
        isa = choose_instruction_set()
        flags = (predictive, cautious, a_posteriori or not predictive)
        self._arguments = (isa, shape, settings.factors, settings.initial_inverse, *flags, sources)
        lanes = LANES[isa]
        self._state = aligned_zeros(-(-bins // lanes), kernels.count_state_vectors(*shape), lanes)
        self._scratch = aligned_zeros(4 * settings.taps, lanes)
        self._position, self._update_interval = 0, update_interval

    def process(self, target: Spectrum, source: Spectrum, weight: RealArray) -> Spectrum:
        """Adapt to the next frames, and return the error. Arrays are contiguous (frames, bins).

        Spectra are complex64, and `weight` float32. Several sources are (frames, sources, bins).
        """
        error = np.empty_like(target)
        buffers = (self._state, self._scratch, target, source, weight, error)
        kernels.run_rls(
            *self._arguments, self._position, target.shape, *buffers, self._update_interval
        )
        self._position += len(target)
        return error


class _Fcp:
    def __init__(self, num_bins: int, settings: FilterSettings, *, kronecker: bool) -> None:
        if not isinstance(num_bins, Integral) or num_bins < 1:
            raise InputError(f"num_bins must be a whole number from 1 up; got {num_bins!r}")
        self._bins: int = num_bins
        self._weight: PaperWeight = PaperWeight(num_bins, float(settings.weight_floor))
        self._rls: Rls = Rls(num_bins, settings, kronecker=kronecker)

    def process(self, mixture: Spectrum, direct: Spectrum) -> Spectrum:
        """Dereverberate the next frames. The result does not depend on how they are chunked.

        Args:
            mixture: complex (frames, bins), the observed spectrum.
            direct: the same shape, any network's estimate of its direct path.

        Returns:
            complex64 (frames, bins).
        """
        mixture, direct = (np.ascontiguousarray(x, np.complex64) for x in (mixture, direct))
        if mixture.shape[1:] != (self._bins,) or direct.shape != mixture.shape:
            raise InputError(
                f"mixture and direct must both be (frames, {self._bins}); "
                f"got {mixture.shape} and {direct.shape}"
            )
        if not all(np.isfinite(x.view(np.float32)).all() for x in (mixture, direct)):
            raise InputError("the spectra hold NaN or infinity")
        return direct + self._rls.process(mixture, direct, self._weight.process(mixture))


class KroneckerFCP(_Fcp):
    """KP-FCP is a filter of `k1 * k2` taps, kept as a sum of `order` Kronecker products.

    Args:
        forgetting: one factor, or the paper's two.
        weight_floor: the paper's sigma.
        initial_inverse: both inverse covariances start as this times the identity.
    """

    def __init__(
        self,
        num_bins: int,
        k1: int = _PAPER.k1,
        k2: int = _PAPER.k2,
        order: int = _PAPER.order,
        forgetting: float | tuple[float, float] = _PAPER.forgetting,
        weight_floor: float = _PAPER.weight_floor,
        initial_inverse: float = _PAPER.initial_inverse,
    ) -> None:
        settings = FilterSettings(k1, k2, order, forgetting, weight_floor, initial_inverse)
        super().__init__(num_bins, settings, kronecker=True)


class OnlineFCP(_Fcp):
    """Online FCP is one RLS filter of `taps` taps. The other arguments are `KroneckerFCP`'s."""

    def __init__(
        self,
        num_bins: int,
        taps: int = _PAPER.taps,
        forgetting: float | tuple[float, float] = _PAPER.forgetting,
        weight_floor: float = _PAPER.weight_floor,
        initial_inverse: float = _PAPER.initial_inverse,
    ) -> None:
        if not isinstance(taps, Integral) or taps < 1:
            raise InputError(f"taps must be a whole number from 1 up; got {taps!r}")
        settings = FilterSettings(taps, 1, 1, forgetting, weight_floor, initial_inverse)
        super().__init__(num_bins, settings, kronecker=False)
