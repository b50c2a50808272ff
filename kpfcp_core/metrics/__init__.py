"""Scores of a recording. A new one is a module with a `Scorer`, and an entry in `SCORERS`.

The four public functions take `(reference, estimate, sample_rate)`, average over channels, and
raise `InputError` with the reason where no score exists. Every job imports this package, so its
modules load SciPy's subpackages and other heavy libraries only when they score.
"""

from kpfcp_core.metrics.bandwidth import BANDWIDTH
from kpfcp_core.metrics.clipping import CLIPPING
from kpfcp_core.metrics.dnsmos import DNSMOS
from kpfcp_core.metrics.fwsnr import FWSNR, fwsnr
from kpfcp_core.metrics.loudness import LOUDNESS
from kpfcp_core.metrics.pesq import PESQ, pesq
from kpfcp_core.metrics.room import ROOM
from kpfcp_core.metrics.scorer import Need, Scorers
from kpfcp_core.metrics.si_sdr import SI_SDR, si_sdr
from kpfcp_core.metrics.speech_lost import SPEECH_LOST
from kpfcp_core.metrics.srmr import SRMR
from kpfcp_core.metrics.stoi import STOI, stoi

__all__ = ["fwsnr", "pesq", "si_sdr", "stoi"]

SCORERS: Scorers = {
    "pesq": PESQ,
    "fwsnr": FWSNR,
    "stoi": STOI,
    "si_sdr": SI_SDR,
    "room": ROOM,
    "loudness": LOUDNESS,
    "clipping": CLIPPING,
    "bandwidth": BANDWIDTH,
    "srmr": SRMR,
    "dnsmos": DNSMOS,
    "speech_lost": SPEECH_LOST,
}
"""Columns come in this order. Datasets record these names, so none may be changed or removed."""


def find_scorers(*, reference: bool) -> Scorers:
    """Return the installed scorers that need a reference, or those that need none."""
    return {
        name: scorer
        for name, scorer in SCORERS.items()
        if (Need.REFERENCE in scorer.needs) == reference and scorer.is_installed
    }


def find_table_scorers(table: str) -> Scorers:
    """Return the installed scorers of the table `scores`, `quality` or `survey`."""
    suitable = find_scorers(reference=table == "scores")
    return {name: x for name, x in suitable.items() if table != "survey" or x.in_survey}
