"""The method `kpfcp` is the paper's: GTCRN, then KP-FCP. `kpfcp:P` sets the order."""

from collections.abc import Sequence
from dataclasses import asdict, replace

from kpfcp_core.array_types import Spectrum
from kpfcp_core.dsp.stft import BINS
from kpfcp_core.filters.rls import KroneckerFCP
from kpfcp_core.methods.analysis import Frames
from kpfcp_core.methods.enhancer import MethodConfig, Signal
from kpfcp_core.methods.stft_enhancer import StftEnhancer, StftSpec
from kpfcp_core.settings import FilterSettings


class KpFcp(StftEnhancer):
    def __init__(self, config: MethodConfig, signal: Signal) -> None:
        super().__init__(config, signal)
        self._filter = KroneckerFCP(BINS, **asdict(_check_settings(config)))

    def enhance(self, channels: Sequence[Frames]) -> Spectrum:
        return self._filter.process(channels[0].mixture, channels[0].direct)[:, None]


def _check_settings(config: MethodConfig) -> FilterSettings:
    """Return the settings with the order that the method's name gives, if that is possible."""
    settings = replace(config.settings, order=int(config.argument or config.settings.order))
    settings.check_order()
    return settings


SPEC = StftSpec(
    KpFcp,
    _check_settings,
    argument=r"\d+",
    argument_setting="order",
    quality_rank=1,
    needs_gtcrn=lambda config: True,
    takes_estimator=True,
)
