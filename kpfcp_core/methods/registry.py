"""The methods by name. A new one is a module that holds a `MethodSpec`, and an entry here."""

from __future__ import annotations

import contextlib
import os
import pkgutil
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

from kpfcp_core.errors import InputError
from kpfcp_core.methods.enhancer import MethodConfig, MethodSpec
from kpfcp_core.settings import BACKENDS, KEEP_ROOM_S, Drying, FilterSettings
from kpfcp_core.user_code import import_object
from kpfcp_core.user_models import is_model_name
from kpfcp_core.user_models.entry_points import find_entry_points

if TYPE_CHECKING:
    from kpfcp_core.user_models.model import UserModel
    from kpfcp_core.weights import Weights

INPUT_METHOD = "observed"
"""This method stands for the unprocessed input, against which gains are measured."""
METHODS: dict[str, MethodSpec | str] = {
    "refined": "kpfcp_core.methods.refined:SPEC",
    "refined-offline": "kpfcp_core.methods.refined_offline:SPEC",
    "kpfcp": "kpfcp_core.methods.kpfcp:SPEC",
    "fcp": "kpfcp_core.methods.fcp:SPEC",
    "gtcrn": "kpfcp_core.methods.gtcrn:SPEC",
    "fcp-offline": "kpfcp_core.methods.fcp_offline:SPEC",
    "wpe": "kpfcp_core.methods.wpe:SPEC",
    "awpe": "kpfcp_core.methods.awpe:SPEC",
    "kawpe": "kpfcp_core.methods.kawpe:SPEC",
    INPUT_METHOD: "kpfcp_core.methods.observed:SPEC",
}
"""An entry is a spec, or its place as `module:name`, which is imported on first use."""
_USER_MODEL = "kpfcp_core.methods.user_model:SPEC"


def find_method(name: str) -> MethodSpec:
    """Return the spec for a name such as `wpe`, `kpfcp:5` or `onnx:model.onnx`.

    It imports an entry point, so it must not be given a name that was read from a dataset.
    """
    base, colon, argument = str(name).partition(":")
    if entry := METHODS.get(base):
        spec: MethodSpec = pkgutil.resolve_name(entry) if isinstance(entry, str) else entry
        if not colon or (spec.argument and re.fullmatch(spec.argument, argument)):
            return spec
    elif is_model_name(str(name)):
        if place := find_entry_points().get(name):
            declared = import_object(place, os.getcwd())
            if isinstance(declared, MethodSpec):
                return declared
        return pkgutil.resolve_name(_USER_MODEL)
    known = ", ".join(dict.fromkeys([*METHODS, *find_entry_points()]))
    raise InputError(
        f"unknown method {name!r}: use kpfcp:P, python:MODULE:NAME, onnx:FILE or one of {known}"
    )


def needs_model(name: str) -> bool:
    """Tell whether a method is a user's model, which `configure_method` must then be given."""
    return find_method(name) is pkgutil.resolve_name(_USER_MODEL)


def check_estimator_is_used(names: Sequence[str]) -> None:
    """Refuse an estimator, unless one of these methods can take it."""
    if not any(find_method(name).takes_estimator for name in names):
        able = ", ".join(_list_methods(lambda spec: spec.takes_estimator))
        raise InputError(
            f"an estimator takes GTCRN's place before a filter, so it needs one of the methods "
            f"{able}, not {', '.join(names)}"
        )


def choose_default_method(weights: Weights) -> str:
    """Choose `refined`, or the paper's method for weights that hold GTCRN alone."""
    return "refined" if weights.bandnet or weights.refiner else "kpfcp"


def list_recommended_methods() -> list[str]:
    """List the methods that have a quality rank, the best-sounding first."""
    names = _list_methods(lambda spec: spec.quality_rank)
    return sorted(names, key=lambda name: -find_method(name).quality_rank)


def find_better_method(
    method: str, weights: Weights, settings: FilterSettings, drying: Drying
) -> str | None:
    """Find a method of a higher quality rank that can run with these weights and options."""
    for name in METHODS:
        if find_method(name).quality_rank > find_method(method).quality_rank:
            with contextlib.suppress(InputError):
                configure_method(name, weights, settings, drying)
                return name
    return None


def add_default_argument(name: str, settings: Mapping[str, object]) -> str:
    """Spell out the argument that a name leaves to the filter settings: `kpfcp` gives `kpfcp:4`."""
    setting = find_method(name).argument_setting if name in METHODS else None
    return f"{name}:{settings[setting]}" if setting else name


def configure_method(
    name: str,
    weights: Weights,
    settings: FilterSettings,
    drying: Drying,
    backend: str = BACKENDS[0],
    device: str = "cpu",
    *,
    to_direct_path: bool = False,
    strict: bool = True,
    model: UserModel | None = None,
    estimator: UserModel | None = None,
) -> MethodConfig:
    """Fill in a method's defaults, and raise `InputError` if it cannot run.

    Args:
        to_direct_path: keep no room by default, as when the output is scored.
        strict: refuse an array or a kept room that the method cannot do. Otherwise, leave it out.
        model: the user's model that `name` names, if it names one.
        estimator: a user's model in place of GTCRN, which is left out if the method takes none.
    """
    spec, keep_room_s = find_method(name), drying.keep_room_s
    if not spec.can_keep_room(weights):
        keep_room_s = 0.0
    elif keep_room_s is None:
        keep_room_s = 0.0 if to_direct_path else KEEP_ROOM_S
    argument, array = name.partition(":")[2], drying.array and spec.array
    config = MethodConfig(
        spec, argument, weights, settings, keep_room_s, drying.limit_db, array, backend, device
    )
    config = replace(config, model=model, estimator=estimator if spec.takes_estimator else None)
    if weights.refiner:
        from kpfcp_core.legacy.refiner.method import substitute_refiner

        config = substitute_refiner(config)
    config.spec.check(config)
    if strict and drying.array and not array:
        able = ", ".join(_list_methods(lambda other: other.array))
        raise InputError(f"the method {name} cannot use an array's channels together: use {able}")
    if strict and drying.keep_room_s and not keep_room_s:
        cannot = f"cannot keep {drying.keep_room_s:g} s of the room"
        if spec.keeps_room:
            advice = "keep 0, or use the shipped weights"
            raise InputError(f"these weights {cannot}, since they have no BandNet: {advice}")
        able = " or ".join(_list_methods(lambda other: other.keeps_room))
        raise InputError(f"the method {name} {cannot}: keep 0, or use {able}")
    return config


def _list_methods(wanted: Callable[[MethodSpec], object]) -> list[str]:
    return [name for name in METHODS if wanted(find_method(name))]
