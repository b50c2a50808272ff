"""The order of surround channels. ffmpeg and WAV have one, and libsndfile gives the codec's own."""

_VORBIS = {
    3: (0, 2, 1),
    5: (0, 2, 1, 3, 4),
    6: (0, 2, 1, 5, 3, 4),
    7: (0, 2, 1, 6, 5, 3, 4),
    8: (0, 2, 1, 7, 5, 6, 3, 4),
}
_ALAC = {
    3: (1, 2, 0),
    4: (1, 2, 0, 3),
    5: (1, 2, 0, 3, 4),
    6: (1, 2, 0, 5, 3, 4),
    7: (1, 2, 0, 6, 3, 4, 5),
    8: (3, 4, 0, 7, 5, 6, 1, 2),
}
_ORDERS = {"VORBIS": _VORBIS, "OPUS": _VORBIS, "ALAC": _ALAC}


def get_wav_order(subtype: str, channels: int, head: bytes = b"") -> list[int]:
    """Return which of libsndfile's channels comes first in WAV's order, which second, and so on.

    `head`, a file's first bytes, tells whether Opus has surround channels (family 1).
    """
    has_no_layout = subtype == "OPUS" and head[28:36] == b"OpusHead" and head[46:47] != b"\1"
    orders = {} if has_no_layout else _ORDERS.get(subtype.partition("_")[0], {})
    return list(orders.get(channels, range(channels)))
