"""This module checks for optional packages, and tells a user how to install a missing one."""

import importlib.util

from kpfcp_core.errors import InputError

_EXTRA_BY_PACKAGE = {"torch": "train", "speechmos": "mos", "onnxruntime": "mos"}


def list_packages(extra: str | None) -> list[str]:
    """Return the names of the packages that an extra installs."""
    return [package for package in _EXTRA_BY_PACKAGE if _EXTRA_BY_PACKAGE[package] == extra]


def is_installed(package: str) -> bool:
    """Tell whether a package is installed, without importing it, which can take seconds."""
    try:
        return importlib.util.find_spec(package) is not None
    except ImportError:
        return False


def require_package(package: str, purpose: str) -> None:
    if not is_installed(package):
        extra = _EXTRA_BY_PACKAGE[package]
        raise InputError(
            f"{purpose} needs {package}, which is not installed: `pip install {package}`, "
            f"or install kpfcp with its extra, as in `pip install '.[{extra}]'`"
        )
