"""Turns a job's steps into JSON and back, with no code for any one step.

Unlike a pickle, the JSON can only name kpfcp's own dataclasses, named tuples and enums, and the
functions that its scorers are made of. Decoding calls none of those functions.
"""

import base64
import dataclasses
import enum
import functools
import hashlib
import math
import pkgutil
from collections.abc import Callable
from typing import Any

import pyarrow as pa

from kpfcp_core.metrics import SCORERS
from kpfcp_core.user_code import UserCode

_RECORD_PACKAGES = ("kpfcp_core.", "schemas.", "transforms.")
_FUNCTION_PACKAGES = ("kpfcp_core.metrics.", "kpfcp_core.weights.")
_COLUMN_TYPES = ("builtins:float", "builtins:int", "builtins:str")


def encode(value: Any, files: dict[str, bytes]) -> Any:
    """Return a value as JSON's types. Its bytes, such as weights, go into `files`, by their hash.

    Raise TypeError for a value that a step may not hold.
    """
    inner = functools.partial(encode, files=files)
    if name := next((name for name, scorer in SCORERS.items() if scorer is value), None):
        return {"scorer": name}
    match value:
        case enum.Enum():
            return {"enum": _name(type(value), _RECORD_PACKAGES), "value": inner(value.value)}
        case float() if not math.isfinite(value):
            return {"float": str(value)}
        case None | int() | float() | str():
            return value
        case bytes():
            files[digest := hashlib.sha256(value).hexdigest()] = value
            return {"file": digest}
        case pa.Schema():
            return {"schema": base64.b64encode(value.serialize()).decode()}
        case list():
            return list(map(inner, value))
        case dict():
            return {"dict": [[inner(key), inner(x)] for key, x in value.items()]}
        case functools.partial():
            return {"partial": [inner(x) for x in (value.func, value.args, value.keywords)]}
        case UserCode():
            value = dataclasses.replace(value, sources={})  # no code is ever run from a dataset
    if _is_record_class(type(value)):
        fields = {name: inner(x) for name, x in _get_fields(value).items()}
        return {"class": _name(type(value), _RECORD_PACKAGES), "fields": fields}
    if isinstance(value, tuple):
        return {"tuple": list(map(inner, value))}
    return {"function": _name(value, _FUNCTION_PACKAGES + _COLUMN_TYPES)}


def decode(
    stored: Any, read_file: Callable[[str], bytes], locate_code: Callable[[UserCode], UserCode]
) -> Any:
    """Rebuild what `encode` was given.

    Args:
        read_file: returns the bytes that have a hash.
        locate_code: returns what takes the place of each record of a user's Python.
    """
    inner = functools.partial(decode, read_file=read_file, locate_code=locate_code)
    match stored:
        case None | int() | float() | str():
            return stored
        case list():
            return list(map(inner, stored))
        case {"scorer": name}:
            return SCORERS[name]
        case {"float": text}:
            return float(text)
        case {"file": digest}:
            return read_file(digest)
        case {"schema": text}:
            return pa.ipc.read_schema(pa.py_buffer(base64.b64decode(text)))
        case {"dict": pairs}:
            return dict(inner(pairs))
        case {"tuple": items}:
            return tuple(inner(items))
        case {"partial": parts}:
            function, arguments, keywords = inner(parts)
            return functools.partial(function, *arguments, **keywords)
        case {"function": name}:
            return _find(name, _FUNCTION_PACKAGES + _COLUMN_TYPES)
        case {"enum": name, "value": value}:
            if isinstance(kind := _find(name, _RECORD_PACKAGES), enum.EnumType):
                return kind(inner(value))
        case {"class": name, "fields": dict(fields)}:
            if _is_record_class(kind := _find(name, _RECORD_PACKAGES)):
                record = kind(**{key: inner(x) for key, x in fields.items()})
                return locate_code(record) if isinstance(record, UserCode) else record
    raise TypeError(f"a plan cannot hold {str(stored)[:80]}")


def _is_record_class(kind: Any) -> bool:
    return isinstance(kind, type) and (dataclasses.is_dataclass(kind) or hasattr(kind, "_fields"))


def _get_fields(record: Any) -> dict[str, Any]:
    """Return the arguments that make a dataclass or a named tuple again."""
    if isinstance(record, tuple):
        return dict(record._asdict())  # type: ignore[attr-defined]
    values = ((x, getattr(record, x.name)) for x in dataclasses.fields(record) if x.init)
    return {x.name: value for x, value in values if value is not x.default}


def _name(value: Any, prefixes: tuple[str, ...]) -> str:
    """Return the name by which `_find` finds a class or a function."""
    name = _get_full_name(value)
    if "<" in name or _find(name, prefixes) is not value:  # a lambda, a closure or a bound method
        raise TypeError(f"a plan cannot hold {value!r}")
    return name


def _find(name: str, prefixes: tuple[str, ...]) -> Any:
    """Return a class or function of ours, but never one that our modules have merely imported."""
    if name.startswith(prefixes) and _get_full_name(found := pkgutil.resolve_name(name)) == name:
        return found
    raise TypeError(f"a plan cannot hold {name}")


def _get_full_name(value: Any) -> str:
    named = value if hasattr(value, "__qualname__") else type(value)
    return f"{named.__module__}:{named.__qualname__}"
