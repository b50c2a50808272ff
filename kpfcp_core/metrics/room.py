"""T60, C50, SNR and the share of speech, as the surveyor network estimates them."""

from kpfcp_core.acoustics.estimates import RoomEstimator, load_surveyor
from kpfcp_core.metrics.scorer import Chunk, Column, Context, Meter, Scorer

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
    def __init__(self, rate: int) -> None:
        self.estimator = RoomEstimator()

    def add(self, chunk: Chunk) -> None:
        self.estimator.add(chunk.loudest_16k)

    def read(self, column: str, context: Context) -> float:
        return _ESTIMATES[column](self.estimator)


ROOM = Scorer(_COLUMNS, RoomMeter, warm_up=load_surveyor, in_survey=True)
