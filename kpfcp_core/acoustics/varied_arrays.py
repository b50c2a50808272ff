"""Any room as an array of any shape would hear it, by giving each reflection a direction."""

from __future__ import annotations

import numpy as np
from scipy import fft

from kpfcp_core.acoustics.rooms import SPEED_OF_SOUND, Response
from kpfcp_core.array_types import RealArray, Samples
from kpfcp_core.settings import SAMPLE_RATE

_PIECE = 32
"""So many samples of a response arrive from one direction."""
_MARGIN = 32
"""A piece has so many samples on each side, for its delay. The responses are later by as many."""
_WIDEST_M = 0.4


def draw_positions(rng: np.random.Generator) -> RealArray:
    """Draw (microphones, 3), in metres from the first: a circle, a line, or scattered."""
    count, kind = int(rng.choice([2, 2, 3, 4, 4, 4, 6, 8])), rng.random()
    turns = 2 * np.pi * np.arange(count) / count
    if kind < 0.55:
        positions = np.stack([np.cos(turns), np.sin(turns), 0 * turns], 1)
    elif kind < 0.8:
        positions = np.linspace([-1, 0, 0], [1, 0, 0], count)
    else:
        positions = rng.uniform(-1, 1, (count, 3)) / np.sqrt(3)
    across_m = np.clip(rng.lognormal(np.log(0.11), 0.5), 0.03, _WIDEST_M)
    return ((positions - positions[0]) * across_m / 2).astype(np.float32)


def spatialise(positions: RealArray, room: Response, rng: np.random.Generator) -> Response:
    """Return a room's response at each microphone. The first microphone's is the room's own."""
    direct = room.long_direct()
    count, level = -(-len(direct) // _PIECE), rng.uniform(0.5, 1)  # rooms are wider than high
    talker = np.tile(rng.standard_normal(3) * [1, 1, 0.2], (count, 1))
    near = _delay_as_plane_waves(positions, direct, talker)
    rest = _delay_as_plane_waves(
        positions, room.full - direct, rng.standard_normal((count, 3)) * [1, 1, level]
    )
    return Response(near + rest, near, room.t60_measured_s)


def _delay_as_plane_waves(
    positions: RealArray, response: Samples, directions: RealArray
) -> Samples:
    """Delay each piece of the response as a plane wave from its own direction."""
    count, size = len(directions), _PIECE + 2 * _MARGIN
    pieces = np.pad(response, (0, count * _PIECE - len(response))).reshape(count, _PIECE)
    spectra = fft.rfft(np.pad(pieces, ((0, 0), (_MARGIN, _MARGIN))))
    units = directions / np.linalg.norm(directions, axis=1, keepdims=True)
    delays = positions @ units.T * SAMPLE_RATE / SPEED_OF_SOUND
    turns = np.exp(-2j * np.pi * delays[..., None] * fft.rfftfreq(size))
    parts = fft.irfft(spectra * turns, size).reshape(len(positions), count, -1, _PIECE)
    out = np.zeros((len(positions), count + parts.shape[2] - 1, _PIECE), np.float32)
    for shift in range(parts.shape[2]):
        out[:, shift : shift + count] += parts[:, :, shift]
    return out.reshape(len(positions), -1).T
