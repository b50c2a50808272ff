"""Holds BandNet's sizes. Nothing heavy is imported, so `--help` can read them."""

from dataclasses import dataclass

from kpfcp_core.errors import InputError

# These are part of the weights' format, and a test holds native/kernels.h to them.
INPUT_BINS = 256  # The network reads every bin but the one at 8 kHz.
SECTIONS = ((16, 4), (8, 8), (8, 16))
"""The bins are grouped into bands in these (bands, bins in each), from the lowest frequency up."""
BANDS = sum(bands for bands, _ in SECTIONS)
BIN_WIDTH = 16
"""A bin has this many features, channels and controls; it is also a group of a band's channels."""
KEEP_KNOTS_S = (0.0, 0.1, 0.25, 0.5)
"""The network learns a vector for each of these values of `keep_room_s`, and interpolates."""

_MAX_WIDTH, _MAX_BLOCKS, _MAX_STRIDE = 128, 32, 4


@dataclass(frozen=True)
class BandNetConfig:
    """Holds the hyperparameters of one BandNet, which are stored with its weights."""

    width: int = 96  # Each band has this many channels.
    blocks: int = 3
    stride: int = 4  # The blocks run once in this many frames.
    offline: bool = False
    filtered: bool = True  # False is the ablation that has no linear filter in front.

    def __post_init__(self) -> None:
        limits = {
            "width": range(BIN_WIDTH, _MAX_WIDTH + 1, BIN_WIDTH),
            "blocks": range(1, _MAX_BLOCKS + 1),
            "stride": range(1, _MAX_STRIDE + 1),
        }
        for name, allowed in limits.items():
            value = getattr(self, name)
            if not isinstance(value, int) or value not in allowed:
                kind = f"a multiple of {allowed.step}" if allowed.step > 1 else "a whole number"
                raise InputError(
                    f"{name} must be {kind} from {allowed[0]} to {allowed[-1]}; got {value!r}"
                )

    @property
    def directions(self) -> int:
        """Return how many directions in time the LSTMs run in."""
        return 2 if self.offline else 1


def interpolate_keep_knots(keep_room_s: float) -> list[float]:
    """Return the weight of each of `KEEP_KNOTS_S` when interpolating linearly to `keep_room_s`."""
    shares = [0.0] * len(KEEP_KNOTS_S)
    above = next(k for k in range(1, len(shares)) if keep_room_s <= KEEP_KNOTS_S[k])
    low, high = KEEP_KNOTS_S[above - 1 : above + 1]
    shares[above] = (keep_room_s - low) / (high - low)
    shares[above - 1] = 1 - shares[above]
    return shares
