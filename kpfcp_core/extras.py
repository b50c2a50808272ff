"""This module checks for optional packages, and tells a user how to install a missing one."""

import importlib.util

from kpfcp_core.errors import InputError

_PACKAGES_BY_EXTRA = {
    "train": ["torch"],
    "mos": ["speechmos", "onnxruntime"],
    "asr": ["transformers", "jiwer", "regex", "torch"],
}


def list_packages(extra: str | None) -> list[str]:
    """Return the names of the packages that an extra installs."""
    return _PACKAGES_BY_EXTRA.get(extra or "", [])


def is_installed(package: str) -> bool:
    """Tell whether a package is installed, without importing it, which can take seconds."""
    try:
        return importlib.util.find_spec(package) is not None
    except ImportError:
        return False


def require_package(package: str, purpose: str, extra: str | None = None) -> None:
    """Raise InputError if the package is missing, and name this extra or the first that has it."""
    if not is_installed(package):
        extra = extra or next(x for x in _PACKAGES_BY_EXTRA if package in list_packages(x))
        raise InputError(
            f"{purpose} needs {package}, which is not installed: `pip install {package}`, "
            f"or install kpfcp with its extra, as in `pip install '.[{extra}]'`"
        )
