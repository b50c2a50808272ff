"""Lists the methods that installed packages declare, without importing any."""

import functools
import sys

from kpfcp_core.user_code import PYTHON_PREFIX

GROUP = "kpfcp.methods"


def find_entry_points() -> dict[str, str]:
    """Map each entry point's name to its object's, as `python:MODULE:NAME`."""
    return _read_entry_points(tuple(sys.path))


@functools.lru_cache(maxsize=1)
def _read_entry_points(import_path: tuple[str, ...]) -> dict[str, str]:
    """Scan the installed packages, which is slow, only when the import path has changed."""
    from importlib.metadata import entry_points

    return {x.name: f"{PYTHON_PREFIX}{x.module}:{x.attr or ''}" for x in entry_points(group=GROUP)}
