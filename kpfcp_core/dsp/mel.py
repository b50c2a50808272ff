"""A mel filter bank: 23 triangles of peak 1 on HTK's scale, to 8 kHz, for a 512-point FFT."""

import numpy as np

_EDGES_HZ = 700 * ((1 + 8000 / 700) ** np.linspace(0, 1, 25) - 1)
MEL_FILTER_BANK = np.array(
    [np.interp(np.linspace(0, 8000, 257), _EDGES_HZ[k : k + 3], [0, 1, 0]) for k in range(23)]
)
