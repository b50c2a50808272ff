"""A model in Python: a function, a callable object or a torch module, or the class of either."""

from __future__ import annotations

import functools
import inspect
import sys
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

from kpfcp_core.array_types import Samples
from kpfcp_core.errors import InputError
from kpfcp_core.fingerprint import is_torch_module
from kpfcp_core.user_code import UserCode, takes_argument
from kpfcp_core.user_models.entry_points import find_entry_points
from kpfcp_core.user_models.model import LoadedModel, drop_batch_axis


@dataclass(frozen=True)
class PythonModel:
    """A `UserModel` whose code is named `python:MODULE:NAME`, or by an entry point."""

    code: UserCode
    extras: tuple[str, ...]

    @classmethod
    def open(cls, name: str, device: str) -> PythonModel:
        code, target = UserCode.open_and_load(find_entry_points().get(name, name), device)
        _describe(name, target, device)
        return cls(replace(code, name=name), ("train",) if "torch" in sys.modules else ())

    @property
    def name(self) -> str:
        return self.code.name

    @property
    def fingerprint(self) -> str:
        return self.code.fingerprint

    def load(self, device: str) -> LoadedModel:
        code = replace(self.code, name=find_entry_points().get(self.name, self.name))
        return _describe(self.name, code.load(device), device)


def _describe(name: str, target: Any, device: str) -> LoadedModel:
    function: Callable[[Samples, int], Any] = target
    if is_torch_module(target):
        function = functools.partial(_run_torch, target, device)
    else:
        if takes_argument(target, "device"):
            function = functools.partial(target, device=device)
        function = _pass_rate(name, function)
    return LoadedModel.describe(name, function, lambda key: getattr(target, key, None))


def _pass_rate(name: str, function: Callable[..., Any]) -> Callable[[Samples, int], Any]:
    """Pass the rate by name if the function has that name for it. Refuse one that takes none."""
    by_name = takes_argument(function, "sample_rate")

    def call(callee: Callable[..., Any], audio: Any, rate: int) -> Any:
        return callee(audio, sample_rate=rate) if by_name else callee(audio, rate)

    try:
        call(inspect.signature(function).bind, None, 0)
    except ValueError:  # compiled code may have no signature
        pass
    except TypeError as error:
        raise InputError(f"cannot call {name}(audio, sample_rate): {error}") from error
    return functools.partial(call, function)


def _run_torch(module: Any, device: str, audio: Samples, rate: int) -> Any:
    """Call `forward(audio, sample_rate)` on (samples,), or `forward(audio)` on a batch of one."""
    torch = sys.modules["torch"]
    with torch.no_grad():
        tensor = torch.from_numpy(audio).to(device)
        required, names = _list_parameters(module.forward)
        if "sample_rate" in names:
            return module(tensor, sample_rate=rate)
        return module(tensor, rate) if required > 1 else drop_batch_axis(module(tensor[None]))


def _list_parameters(forward: Any) -> tuple[int, list[str]]:
    """Return how many parameters have no default, and the names of all."""
    if schema := getattr(forward, "schema", None):  # TorchScript has this in place of a signature
        arguments = schema.arguments[1:]
        return sum(not x.has_default_value() for x in arguments), [x.name for x in arguments]
    parameters = inspect.signature(forward).parameters
    plain = [x for x in parameters.values() if x.kind not in (x.VAR_POSITIONAL, x.VAR_KEYWORD)]
    return sum(x.default is x.empty for x in plain), list(parameters)
