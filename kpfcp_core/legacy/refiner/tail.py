"""The filter before the refiner is a long-memory KP-FCP that cancels the room's tail."""

from kpfcp_core.array_types import RealArray, Spectrum
from kpfcp_core.dsp.power import power
from kpfcp_core.dsp.stft import BINS
from kpfcp_core.filters.prediction import DelayedPrediction
from kpfcp_core.settings import FilterSettings

# A refiner is trained behind exactly these: changing one changes the format of the weights.
_SETTINGS = FilterSettings(k1=10, k2=4, order=2, forgetting=0.9995, initial_inverse=0.003)
_DELAY = 3  # nearer frames overlap this one, and would predict the speech itself
_MIXTURE_SHARE = 0.03
_FLOOR = 2e-4


class TailCanceller:
    """Subtracts from the mixture what earlier direct-path frames predict of it."""

    def __init__(self, bins: int = BINS) -> None:
        self._prediction = DelayedPrediction(bins, 1, _DELAY, _SETTINGS, kronecker=True)

    def process(self, mixture: Spectrum, direct: Spectrum, level: RealArray) -> Spectrum:
        weight = power(direct) + _MIXTURE_SHARE * power(mixture) + _FLOOR * level[:, None] ** 2
        return self._prediction.process(mixture, direct[:, None], weight)
