"""A user's own models: `python:MODULE:NAME`, `onnx:FILE`, or an entry point in `kpfcp.methods`.

`methods/user_model.py` runs one as a method, or as the estimator before a filter.
"""

from __future__ import annotations

from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING

from kpfcp_core.errors import InputError
from kpfcp_core.user_code import PYTHON_PREFIX
from kpfcp_core.user_models.entry_points import find_entry_points

if TYPE_CHECKING:
    from kpfcp_core.user_models.model import UserModel

ONNX_PREFIX = "onnx:"


def is_model_name(name: str) -> bool:
    """Tell whether a name is that of a user's model. This imports none of the user's code."""
    return name.startswith((PYTHON_PREFIX, ONNX_PREFIX)) or name in find_entry_points()


def get_model_file(name: str) -> str | None:
    """Return the FILE of `onnx:FILE`, or None for any other name."""
    return name.removeprefix(ONNX_PREFIX) if name.startswith(ONNX_PREFIX) else None


def open_model(
    name: str,
    device: str = "cpu",
    read: Callable[[str], bytes] = lambda path: Path(path).expanduser().read_bytes(),
) -> UserModel:
    """Load a model here, to check and fingerprint it. `read` returns the bytes of a file."""
    from kpfcp_core.user_models.onnx_model import OnnxModel
    from kpfcp_core.user_models.python_model import PythonModel

    if not isinstance(name, str) or not is_model_name(name):
        raise InputError(f"unknown model {name!r}: use python:MODULE:NAME or onnx:FILE")
    if (file := get_model_file(name)) is not None:
        return OnnxModel.open(name, file, read)
    return PythonModel.open(name, device)
