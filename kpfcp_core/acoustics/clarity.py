"""C50, the clarity of an impulse response."""

import numpy as np

from kpfcp_core.array_types import Samples
from kpfcp_core.settings import SAMPLE_RATE


def measure_c50(response: Samples) -> float:
    """Measure the energy until 50 ms after the first strong peak, over the rest, in dB.

    A response with nothing late gives 100.
    """
    energy = np.square(response, dtype=float)
    split = int(np.argmax(energy >= 0.16 * energy.max())) + SAMPLE_RATE // 20
    early, late = energy[:split].sum(), energy[split:].sum()
    return float(10 * np.log10(early / max(late, 1e-10 * early)))
