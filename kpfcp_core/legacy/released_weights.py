"""The weights that kpfcp shipped before datasets and training runs kept a copy of their own.

`weights/released/` holds each network once, in a file named by its SHA-256. Its `index.json` gives
the networks and metadata of each set, by the digest that datasets and checkpoints recorded. The
store is complete: new weights add nothing to it.
"""

import functools
import json
from pathlib import Path
from typing import Any

import safetensors.numpy

_STORE = Path(__file__).parents[1] / "weights" / "released"


def read_released(digest: str | None) -> bytes | None:
    """Rebuild the released safetensors file that has this digest. Return None if there is none."""
    if not (release := _read_index().get(digest or "")):
        return None
    tensors: dict[str, Any] = {}
    for name in release["networks"].values():
        tensors |= safetensors.numpy.load_file(_STORE / f"{name}.safetensors")
    return safetensors.numpy.save(tensors, release["metadata"])


@functools.cache
def _read_index() -> dict[str, Any]:
    return dict(json.loads((_STORE / "index.json").read_bytes()))
