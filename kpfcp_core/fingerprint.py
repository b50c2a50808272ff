"""Fingerprints a user's model, so that a dataset is never continued with another."""

import ast
import contextlib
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
        for weights in _iter_weights(target, set()):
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


def _iter_weights(value: Any, seen: set[int], *, top: bool = True) -> Iterator[bytes]:
    """Yield the arrays and tensors that a callable holds, or that a function refers to by name."""
    import numpy as np

    if id(value) in seen:
        return
    parts: list[Any] = []
    if isinstance(value, np.ndarray):
        yield b"" if value.dtype.hasobject else value.tobytes()
    elif is_tensor(value):
        plain = value.dequantize() if value.is_quantized else value.detach().to_dense()
        yield plain.cpu().contiguous().flatten().view(sys.modules["torch"].uint8).numpy().tobytes()
    elif is_torch_module(value):
        parts = list(value.state_dict().values())
    elif isinstance(value, Mapping | list | tuple):
        parts = list(value.values() if isinstance(value, Mapping) else value)
    elif top and inspect.isfunction(function := inspect.unwrap(value)):
        used = inspect.getclosurevars(function)
        parts = [x for names in (used.nonlocals, used.globals) for _, x in sorted(names.items())]
    elif top:
        owner = getattr(value, "__self__", value)
        parts = [*getattr(owner, "__dict__", {}).values(), *vars(type(owner)).values()]
        parts += [getattr(value, name, None) for name in ("args", "keywords")]  # of a partial
        if is_torch_module(owner):
            parts = [owner]
    for part in parts:
        yield from _iter_weights(part, seen | {id(value)}, top=False)
