"""This keeps outputs, scores and simulated rooms on disk, so that each is computed only once."""

import functools
import hashlib
import io
import os
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

import kpfcp_core

_CODE_SUFFIXES = (".py", ".c", ".h", ".safetensors")


@dataclass(frozen=True)
class Cache:
    """Each file is named for the hash of all that decides its contents."""

    folder: Path

    def get(self, key: list[Any], compute: Callable[[], list[Any]]) -> list[Any]:
        """Return the arrays or numbers that `compute` gives. `key` holds arrays and plain data."""
        digest = hashlib.sha256()
        for part in key:
            if isinstance(part, np.ndarray):
                digest.update(f"{part.dtype}{part.shape}".encode() + part.tobytes())
            else:
                digest.update(repr(part).encode())
        path = self.folder / f"{digest.hexdigest()[:32]}.npz"
        if not path.exists():
            np.savez(buffer := io.BytesIO(), *compute())
            write_whole(path, buffer.getvalue())
        with np.load(path) as stored:
            return list(stored.values())


@functools.cache
def hash_core() -> str:
    """Hash the library's sources, so that no output of the chains outlives a change to them."""
    paths = sorted(Path(kpfcp_core.__file__).parent.rglob("*"))
    sources = (path.read_bytes() for path in paths if path.suffix in _CODE_SUFFIXES)
    return hashlib.sha256(b"".join(sources)).hexdigest()


def write_whole(path: Path, data: bytes) -> None:
    """Write a file in one step, even if another run is writing the same one."""
    path.parent.mkdir(parents=True, exist_ok=True)
    (partial := path.with_name(f"{path.name}.{os.getpid()}.partial")).write_bytes(data)
    partial.replace(path)
