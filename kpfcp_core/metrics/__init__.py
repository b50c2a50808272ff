"""Scores of an estimate against its reference. A new one is a module, and an entry in `METRICS`.

Each takes `(reference, estimate, sample_rate)`, averages over channels, and raises `InputError`
with the reason where no score exists.
"""

from kpfcp_core.metrics.frequency_weighted import fwsnr
from kpfcp_core.metrics.intelligibility import stoi
from kpfcp_core.metrics.pair import Metric
from kpfcp_core.metrics.quality import pesq
from kpfcp_core.metrics.scale_invariant import si_sdr

__all__ = ["fwsnr", "pesq", "si_sdr", "stoi"]

METRICS: dict[str, Metric] = {"pesq": pesq, "fwsnr_db": fwsnr, "stoi": stoi, "si_sdr_db": si_sdr}
"""By the name of their column."""
