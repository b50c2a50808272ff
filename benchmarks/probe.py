"""`probe.py AUDIO.npy` times the library on the import path, and prints the seconds as JSON.

It calls only what every version of kpfcp has.
"""

import json
import sys
import time

import numpy as np

import kpfcp_core

_RATE, _HOP, _LIVE_S = 16_000, 128, 10


def main() -> None:
    audio, seconds, hops = np.load(sys.argv[1]), {}, []
    for method in ("refined", "refined-offline"):
        kpfcp_core.dereverberate(audio[:_RATE], _RATE, method)  # this loads the weights
        start = time.perf_counter()
        kpfcp_core.dereverberate(audio, _RATE, method)
        seconds[method] = time.perf_counter() - start
    live = kpfcp_core.Dereverberator(_RATE, method="refined")
    for at in range(0, min(len(audio), _LIVE_S * _RATE), _HOP):
        start = time.perf_counter()
        live.process(audio[at : at + _HOP])
        hops.append(time.perf_counter() - start)
    print(json.dumps({"package": kpfcp_core.__file__, "seconds": seconds, "hops": hops}))


if __name__ == "__main__":
    main()
