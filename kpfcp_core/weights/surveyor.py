"""The surveyor's weights, which have a file of their own. Functions take that file's contents."""

import contextlib
import functools
import hashlib

import numpy as np

from kpfcp_core.array_types import Tensors
from kpfcp_core.errors import InputError
from kpfcp_core.legacy.released_weights import read_released
from kpfcp_core.weights import SHIPPED
from kpfcp_core.weights.container import unpack

SURVEYOR_FILE = SHIPPED.with_name("surveyor.safetensors")


@functools.lru_cache(maxsize=4)
def load_surveyor(data: bytes | None = None) -> Tensors:
    """Parse a surveyor's file, by default the shipped one."""
    tensors, _ = unpack("surveyor", data or SURVEYOR_FILE.read_bytes())
    return {name: value.astype(np.float32) for name, value in tensors.items()}


def hash_surveyor(data: bytes) -> str:
    """Return the SHA-256 of the weights, so that a dataset never mixes two networks' estimates."""
    tensors = sorted(load_surveyor(data).items())
    return hashlib.sha256(b"".join(value.tobytes() for _, value in tensors)).hexdigest()


def surveyor_for_resume(digest: str | None, copy: bytes | None) -> bytes:
    """Return the surveyor that has this digest, from a dataset's copy or the released ones.

    Failing that, as for a new dataset, return the shipped one.
    """
    for data in filter(None, [copy, read_released(digest)]):
        with contextlib.suppress(InputError):
            if hash_surveyor(data) == digest:
                return data
    return SURVEYOR_FILE.read_bytes()
