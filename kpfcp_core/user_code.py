"""Loads a user's own Python, named as `python:MODULE:NAME`, once in each process."""

from __future__ import annotations

import atexit
import contextlib
import importlib
import importlib.machinery
import importlib.util
import inspect
import os
import pkgutil
import shutil
import sys
import tempfile
import threading
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from kpfcp_core.errors import InputError
from kpfcp_core.fingerprint import fingerprint_code, is_torch_module, read_sources
from kpfcp_core.launcher import PACKAGES

PYTHON_PREFIX = "python:"
_LOCK = threading.RLock()
_LOADED: dict[tuple[int, str], tuple[Any, Any, UserCode]] = {}
"""This maps a named object's id and a device to that object, its callable form and its record."""


@dataclass(frozen=True)
class UserCode:
    """Names a function, a class or a callable object, as it was when a job began.

    It holds none of the user's objects, so unpickling it imports nothing. For example:
    `UserCode.open("python:my_model:enhance").load()(audio, 16000)`.
    """

    name: str
    folder: str
    """This is the working folder, in which the module is looked for first."""
    fingerprint: str
    sources: Mapping[str, bytes] = field(repr=False, compare=False)
    """These are the user's source files by relative path, for workers that cannot import them."""

    @classmethod
    def open(cls, name: str, device: str = "cpu") -> UserCode:
        """Load the code in this process to fingerprint it, or raise `InputError` with the cause."""
        return cls.open_and_load(name, device)[0]

    @classmethod
    def open_and_load(cls, name: str, device: str) -> tuple[UserCode, Any]:
        """Do as `open` does, and also return the callable, which may have had to use the CPU."""
        try:
            target, record = _load(name, os.getcwd(), device)
        except InputError:
            if device == "cpu":
                raise
            target, record = _load(name, os.getcwd(), "cpu")  # only workers need have the device
        return cls(name, os.getcwd(), record.fingerprint, record.sources), target

    def load(self, device: str = "cpu") -> Any:
        """Return the callable. A class is built, and a torch module is moved to the device."""
        with _LOCK:
            target, record = _load(self.name, self._find_folder(), device)
        if record.fingerprint != self.fingerprint:
            raise InputError(
                f"{self.name} has other code or weights on a worker than when the job began. If "
                "its arrays differ from one load to the next, seed them, or give it a "
                "`fingerprint` attribute"
            )
        return target

    def _find_folder(self) -> str:
        """Return the working folder or, on a machine that lacks the module, a copy of it."""
        top = split_name(self.name)[0].partition(".")[0]
        if top in sys.modules or _find_in(self.folder, top) or importlib.util.find_spec(top):
            return self.folder
        copy = Path(tempfile.mkdtemp(prefix="kpfcp-code-"))
        atexit.register(shutil.rmtree, copy, ignore_errors=True)
        for relative, data in self.sources.items():
            (copy / relative).parent.mkdir(parents=True, exist_ok=True)
            (copy / relative).write_bytes(data)
        return str(copy)


def split_name(name: str) -> tuple[str, str]:
    """Return the MODULE and the NAME of `python:MODULE:NAME`."""
    module, _, attribute = name.removeprefix(PYTHON_PREFIX).partition(":")
    words = f"{module}.{attribute}".split(".")
    if not name.startswith(PYTHON_PREFIX) or not all(map(str.isidentifier, words)):
        raise InputError(
            f"{name!r} is not of the form python:MODULE:NAME. For `enhance` in the file "
            "models/mine.py, write python:models.mine:enhance"
        )
    return module, attribute


def import_object(name: str, folder: str) -> Any:
    """Import the object that `python:MODULE:NAME` names, and return it as it is."""
    module, attribute = split_name(name)
    with _LOCK, blame_user_code(f"cannot load {name}"):
        _import_top_package(module.partition(".")[0], folder)
        return pkgutil.resolve_name(f"{module}:{attribute}")


def takes_argument(function: Any, name: str) -> bool:
    """Tell whether a function or a class has a parameter of this name."""
    try:
        return name in inspect.signature(function).parameters
    except (TypeError, ValueError):  # compiled code may have no signature
        return False


@contextlib.contextmanager
def blame_user_code(what: str) -> Iterator[None]:
    """Turn any exception, or a call of `sys.exit`, into an `InputError` of one line."""
    try:
        yield
    except (Exception, SystemExit) as error:
        text = " ".join(str(error).split())
        if not isinstance(error, InputError):
            text = f"{type(error).__name__}: {text}".removesuffix(": ")
        if isinstance(error, ImportError) and (error.name or "").partition(".")[0] in PACKAGES:
            text += f". kpfcp has packages named {', '.join(PACKAGES)}: rename yours"
        # Not `from error`: a job would take an OSError among the causes for a fault of storage.
        raise InputError(f"{what}: {text}")  # noqa: B904


def _load(name: str, folder: str, device: str) -> tuple[Any, UserCode]:
    named = import_object(name, folder)
    with _LOCK, blame_user_code(f"cannot load {name}"):
        if (id(named), device) not in _LOADED:
            target = _prepare(named, device)
            sources, installed = read_sources(split_name(name)[0])
            fingerprint = fingerprint_code(target, sources)
            record = UserCode(name, folder, fingerprint, {} if installed else sources)
            _LOADED[id(named), device] = named, target, record
    return _LOADED[id(named), device][1:]


def _prepare(target: Any, device: str) -> Any:
    """Build a class, and put a torch module on the device, in evaluation mode."""
    if inspect.isclass(target):
        arguments = {"device": device} if takes_argument(target, "device") else {}
        target = target(**arguments)
    if not callable(target):
        raise InputError(f"it gives a {type(target).__name__}, which cannot be called")
    return target.to(device).eval() if is_torch_module(target) else target


def _import_top_package(top: str, folder: str) -> None:
    """Import one name from the folder if it is there. The folder's other modules come last.

    So they can be imported, but never in place of kpfcp's packages or of its libraries.
    """
    if folder not in sys.path:
        sys.path.append(folder)
    spec = _find_in(folder, top) if top != "__main__" else None
    if not (spec and spec.origin and spec.loader):
        return
    if top in sys.modules or top in PACKAGES or top in sys.stdlib_module_names:
        loaded = getattr(importlib.import_module(top), "__file__", None) or top
        if os.path.realpath(loaded) != os.path.realpath(spec.origin):
            raise InputError(f"{spec.origin} has the same name as {loaded}: rename it")
        return
    sys.modules[top] = importlib.util.module_from_spec(spec)
    try:
        spec.loader.exec_module(sys.modules[top])
    except BaseException:
        del sys.modules[top]
        raise


def _find_in(folder: str, top: str) -> importlib.machinery.ModuleSpec | None:
    return importlib.machinery.PathFinder.find_spec(top, [folder])
