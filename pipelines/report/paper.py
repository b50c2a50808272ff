"""The figures in Table 2 of the paper (Zhu et al., arXiv 2510.24471)."""

_T60_S = (0.4, 0.5, 0.7)
_TABLE = {
    "pesq": {
        "observed": (1.411, 1.344, 1.258),
        "fcp": (1.709, 1.622, 1.556),
        "kpfcp:3": (1.672, 1.590, 1.525),
        "kpfcp:4": (1.764, 1.671, 1.608),
        "kpfcp:5": (1.837, 1.735, 1.661),
    },
    "fwsnr_db": {
        "observed": (1.661, 1.003, -0.075),
        "fcp": (4.803, 4.220, 3.777),
        "kpfcp:3": (4.609, 3.595, 3.595),
        "kpfcp:4": (5.308, 4.346, 4.346),
        "kpfcp:5": (5.790, 5.214, 4.850),
    },
}


def get_paper_score(metric: str, method: str, t60_s: float | None) -> float | None:
    row = _TABLE.get(metric, {}).get(method)
    return row[_T60_S.index(t60_s)] if row and t60_s in _T60_S else None
