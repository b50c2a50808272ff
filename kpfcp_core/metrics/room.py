"""T60, C50, SNR and the share of speech, as the surveyor network estimates them."""

import functools

from kpfcp_core.acoustics.estimates import RoomEstimator
from kpfcp_core.metrics.scorer import Chunk, Column, Context, Meter, Scorer
from kpfcp_core.weights.surveyor import load_surveyor

_ESTIMATES = {
    "est_t60_s": RoomEstimator.estimate_t60_s,
    "est_c50_db": RoomEstimator.estimate_c50_db,
    "est_snr_db": RoomEstimator.estimate_snr_db,
    "speech_share": RoomEstimator.estimate_speech_share,
}
_COLUMNS = (
    Column("est_t60_s", "T60", "s", better="lower"),
    Column("est_c50_db", "C50", "dB", digits=1),
    Column("est_snr_db", "SNR", "dB", digits=1),
    Column("speech_share", "Share of speech", better=None, minor=True),
)


class RoomMeter(Meter):
    def __init__(self, rate: int, surveyor: bytes | None = None) -> None:
        self.estimator = RoomEstimator(load_surveyor(surveyor))

    def add(self, chunk: Chunk) -> None:
        self.estimator.add(chunk.loudest_16k)

    def read(self, column: str, context: Context) -> float:
        return _ESTIMATES[column](self.estimator)


def make_room_scorer(surveyor: bytes | None = None) -> Scorer:
    """Make the scorer from the contents of a surveyor's file, by default the shipped one."""
    make_meter = functools.partial(RoomMeter, surveyor=surveyor)
    warm_up = functools.partial(load_surveyor, surveyor)
    return Scorer(_COLUMNS, make_meter, warm_up=warm_up, in_survey=True)


ROOM = make_room_scorer()
