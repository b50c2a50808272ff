"""The frame headers of MPEG audio: MP3, and layers I and II."""

import re

FRAME_SYNC = re.compile(rb"\xff(?=[\xe2-\xe7\xf2-\xf7\xfa-\xff])")
"""A frame begins with eleven set bits, and then a valid version and layer."""

_MPEG1 = 3
_SAMPLE_RATES = (44_100, 48_000, 32_000)
_RATE_DIVISORS = {_MPEG1: 1, 2: 2, 0: 4}
_MPEG2_KBPS = (8, 16, 24, 32, 40, 48, 56, 64, 80, 96, 112, 128, 144, 160)
_KBPS = {  # by whether it is MPEG-1, and by layer
    (True, 1): tuple(range(32, 449, 32)),
    (True, 2): (32, 48, 56, 64, 80, 96, 112, 128, 160, 192, 224, 256, 320, 384),
    (True, 3): (32, 40, 48, 56, 64, 80, 96, 112, 128, 160, 192, 224, 256, 320),
    (False, 1): (32, 48, 56, 64, 80, 96, 112, 128, 144, 160, 176, 192, 224, 256),
    (False, 2): _MPEG2_KBPS,
    (False, 3): _MPEG2_KBPS,
}
_CONVINCING_FRAMES = 4


def has_frame_count(head: bytes) -> bool:
    """Return whether the frame that begins these bytes is a Xing header, which gives the length."""
    return any(tag in head[:64] for tag in (b"Xing", b"Info"))


def find_stream(data: bytes) -> int | None:
    """Return where the first MPEG audio stream in `data` begins, if there is one.

    Other data can look like one frame header, so it takes a Xing header or several frames in a row.
    """
    for sync in FRAME_SYNC.finditer(data):
        position = start = sync.start()
        for _ in range(_CONVINCING_FRAMES):
            if not (size := _measure_frame(data[position : position + 4])):
                break
            position += size
        else:
            return start
        if position > start and has_frame_count(data[start : start + 64]):
            return start
    return None


def _measure_frame(header: bytes) -> int:
    """Return the size in bytes of the frame with this header, or 0 if the header is not valid."""
    if len(header) < 4 or not FRAME_SYNC.match(header):
        return 0
    version, layer = header[1] >> 3 & 3, 4 - (header[1] >> 1 & 3)
    kbps_index, rate_index, padding = header[2] >> 4, header[2] >> 2 & 3, header[2] >> 1 & 1
    if kbps_index in (0, 15) or rate_index == 3:
        return 0
    bit_rate = 1000 * _KBPS[version == _MPEG1, layer][kbps_index - 1]
    sample_rate = _SAMPLE_RATES[rate_index] // _RATE_DIVISORS[version]
    if layer == 1:
        return (12 * bit_rate // sample_rate + padding) * 4
    samples = 576 if layer == 3 and version != _MPEG1 else 1152
    return samples // 8 * bit_rate // sample_rate + padding
