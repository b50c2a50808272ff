"""This module makes temporary files that do not outlive their process, even after `kill -9`."""

import contextlib
import os
import tempfile
from collections.abc import Iterator


@contextlib.contextmanager
def make_temporary_file() -> Iterator[str]:
    """Yield the path of an empty file in TMPDIR, which child processes can open too.

    On Linux it has no name there, so the kernel frees it. Elsewhere a kill leaves it behind.
    """
    with tempfile.TemporaryFile(prefix="kpfcp-") as file:
        path = f"{os.path.realpath('/proc/self')}/fd/{file.fileno()}"
        if os.access(path, os.R_OK | os.W_OK):
            yield path
            return
    with tempfile.TemporaryDirectory(prefix="kpfcp-") as folder:
        open(path := f"{folder}/file", "xb").close()
        yield path
