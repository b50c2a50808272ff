"""BandNet's sizes. Nothing heavy is imported, so `--help` can read them."""

from __future__ import annotations

from dataclasses import dataclass

from kpfcp_core.errors import InputError

# These are part of the weights' format, and native/kernels.h repeats them.
SEEN_BINS = 256
"""All but the one at 8 kHz."""
SECTIONS = ((16, 4), (8, 8), (8, 16))
"""From the lowest frequencies up: (bands, bins in each)."""
BANDS = sum(bands for bands, _ in SECTIONS)
BIN_WIDTH = 16
"""A bin has this many features, channels and controls; it is also a group of a band's channels."""
KEEP_KNOTS_S = (0.0, 0.1, 0.25, 0.5)
"""The network learns a vector for each of these kept rooms, and interpolates between them."""

_MAX_WIDTH, _MAX_BLOCKS, _MAX_STRIDE = 128, 32, 4


@dataclass(frozen=True)
class Design:
    width: int = 96
    """Channels of a band."""
    blocks: int = 3
    stride: int = 4
    """The blocks run once in so many frames."""
    offline: bool = False
    filtered: bool = True
    """False for the ablation: no linear filter in front."""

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
    def ways(self) -> int:
        """Directions in time."""
        return 2 if self.offline else 1


def keep_shares(keep_room_s: float) -> list[float]:
    """Each knot's share in a kept room."""
    shares = [0.0] * len(KEEP_KNOTS_S)
    above = next(k for k in range(1, len(shares)) if keep_room_s <= KEEP_KNOTS_S[k])
    low, high = KEEP_KNOTS_S[above - 1 : above + 1]
    shares[above] = (keep_room_s - low) / (high - low)
    shares[above - 1] = 1 - shares[above]
    return shares
