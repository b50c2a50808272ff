"""Fingerprints a user's model, so that a dataset is never continued with another."""

import ast
import contextlib
import functools
import hashlib
import importlib.util
import inspect
import sys
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from kpfcp_core.launcher import PACKAGES


def fingerprint_files(files: Mapping[str, bytes]) -> str:
    """Return a SHA-256 of the files' names and contents."""
    digest = hashlib.sha256()
    for name in sorted(files):
        digest.update(name.encode(errors="replace") + hashlib.sha256(files[name]).digest())
    return digest.hexdigest()


def fingerprint_code(target: Any, sources: Mapping[str, bytes]) -> str:
    """Return a SHA-256 of the sources, and of the callable's `fingerprint` or else its weights."""
    digest = hashlib.sha256(fingerprint_files(sources).encode())
    stated = getattr(target, "fingerprint", None)
    if stated is not None:
        digest.update(str(stated() if callable(stated) else stated).encode())
    else:
        paths = (path.removesuffix(".py").removesuffix("/__init__") for path in sources)
        for weights in _iter_weights(target, {path.replace("/", ".") for path in paths}):
            digest.update(weights)
    return digest.hexdigest()


def is_torch_module(value: Any) -> bool:
    """Tell whether a value is a `torch.nn.Module`, without importing torch."""
    return "torch" in sys.modules and isinstance(value, sys.modules["torch"].nn.Module)


def is_tensor(value: Any) -> bool:
    """Tell whether a value is a `torch.Tensor`, without importing torch."""
    return "torch" in sys.modules and isinstance(value, sys.modules["torch"].Tensor)


def read_sources(module: str) -> tuple[dict[str, bytes], bool]:
    """Read an imported module's file, and those beside it that it imports, by relative path.

    Also return whether the module is installed. If so, only its own package counts as beside it.
    """
    file = Path(getattr(sys.modules[module], "__file__", None) or "")
    if not file.is_file():  # as in a notebook
        return {}, False
    root = file.parents[module.count(".") + (file.stem == "__init__")]
    installed = root.name in ("site-packages", "dist-packages")
    sources = {file.relative_to(root).as_posix(): file.read_bytes()}
    pending, seen = [module], set()
    while pending:
        name = pending.pop()
        top, parent = name.partition(".")[0], name.rpartition(".")[0]
        if name in seen or top in ("kpfcp_core", *PACKAGES):
            continue
        seen.add(name)
        if installed and top != module.partition(".")[0]:
            continue
        pending += filter(None, [parent])
        stem = name.replace(".", "/")
        for relative, package in ((f"{stem}/__init__.py", name), (f"{stem}.py", parent)):
            if (root / relative).is_file():
                sources[relative] = (root / relative).read_bytes()
                pending += _iter_imports(sources[relative], package)
    return sources, installed


def _iter_imports(source: bytes, package: str) -> Iterator[str]:
    """Yield the full name of everything that a module of this package imports."""
    with contextlib.suppress(SyntaxError, ImportError):  # in a file that is never really imported
        for node in ast.walk(ast.parse(source)):
            if isinstance(node, ast.Import):
                yield from (alias.name for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                base = importlib.util.resolve_name("." * node.level + (node.module or ""), package)
                yield from (f"{base}.{alias.name}" for alias in node.names)


def _iter_weights(target: Any, modules: set[str]) -> Iterator[bytes]:
    """Yield the arrays and tensors that a callable reaches through objects of these modules."""
    import numpy as np

    pending, seen = [target], {}
    while pending:
        value = pending.pop()
        if id(value) in seen:
            continue
        seen[id(value)] = value  # which keeps its id from being reused
        if isinstance(value, np.ndarray):
            yield b"" if value.dtype.hasobject else value.tobytes()
        elif is_tensor(value):
            plain = value.dequantize() if value.is_quantized else value.detach().to_dense()
            flat = plain.cpu().contiguous().flatten()
            yield flat.view(sys.modules["torch"].uint8).numpy().tobytes()
        elif is_torch_module(value):
            pending += value.state_dict().values()
        elif isinstance(value, dict | list | tuple):
            pending += value.values() if isinstance(value, dict) else value
        elif isinstance(value, functools.partial):
            pending += [value.func, value.args, value.keywords]
        elif inspect.ismethod(value):
            pending += [value.__self__, value.__func__]
        elif value is target or getattr(value, "__module__", None) in modules:
            pending += _list_parts(value)


def _list_parts(value: Any) -> list[Any]:
    """List an object's attributes and its class or, for a function, also what it names."""
    parts = [*getattr(value, "__dict__", {}).values(), type(value)]
    if inspect.isfunction(value):
        with contextlib.suppress(ValueError):  # a variable of its closure is not set yet
            used = inspect.getclosurevars(value)
            parts += [x for _, x in sorted({**used.globals, **used.nonlocals}.items())]
        parts += [value.__defaults__, value.__kwdefaults__]
    return parts
