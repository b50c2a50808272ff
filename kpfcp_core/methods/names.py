"""A method's name may carry settings of its own, as in `refined+keep_room=0.2+max_attenuation=12`.

This module imports nothing heavy, so that `--help` can list the settings.
"""

import re
from dataclasses import dataclass, fields, replace
from typing import Any

from kpfcp_core.errors import InputError
from kpfcp_core.methods.registry import find_method
from kpfcp_core.settings import Drying, FilterSettings

_DRYING_FIELDS = {"keep_room": "keep_room_s", "max_attenuation": "max_attenuation_db"}
SETTING_FIELDS = _DRYING_FIELDS | {x.name: x.name for x in fields(FilterSettings)}
"""This maps each setting that a name may carry to its field in `Drying` or `FilterSettings`."""

_NUMBER = r"-?(?:(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?|inf)"
_SETTING = rf"\+([A-Za-z][\w-]*)=({_NUMBER}(?:,{_NUMBER})*)"
_ONNX_NAME = rf"onnx:(?:(?!,\s*(?:onnx|python):).)*?\.onnx(?:{_SETTING})*\s*(?=,|$)"
_LIST_ENTRY = re.compile(rf"(?:^|,)\s*({_ONNX_NAME}|(?:{_SETTING}|[^,])*)", re.DOTALL)


@dataclass(frozen=True)
class MethodName:
    """A method, such as `kpfcp:5`, and the settings that its name gives it, by field."""

    method: str
    settings: dict[str, Any]

    def apply(self, settings: FilterSettings, drying: Drying) -> tuple[FilterSettings, Drying]:
        """Return the settings that all methods share, with this name's own in their place.

        A filter's setting that the method would ignore is refused, or its rows would mislead.
        """
        own_drying = {k: x for k, x in self.settings.items() if k in _DRYING_FIELDS.values()}
        own_filter = {k: x for k, x in self.settings.items() if k not in own_drying}
        spec = find_method(self.method)
        if own_filter and not spec.takes_estimator:  # only FCP's filters follow an estimate
            raise InputError(f"the method {self.method} has no setting {next(iter(own_filter))}")
        if "order" in own_filter and (spec.argument_setting != "order" or ":" in self.method):
            raise InputError(
                f"the method {self.method} takes no order: use kpfcp:P, or kpfcp+order=P"
            )
        return replace(settings, **own_filter), replace(drying, **own_drying)


def parse_method_name(name: str) -> MethodName:
    """Take each `+SETTING=NUMBER` off the end of a name. Any other `+` may be part of a file's."""
    parts = re.fullmatch(rf"(.*?)(?:{_SETTING})*", name := str(name), re.DOTALL)
    assert parts
    method, settings = parts[1], {}
    if "+" in method and not method.startswith(("onnx:", "python:")):
        raise InputError(
            f"cannot read the method {name!r}: write each setting as +SETTING=NUMBER, as in "
            "refined+keep_room=0.2+max_attenuation=12"
        )
    for given, text in re.findall(_SETTING, name[len(method) :]):
        key = given.replace("-", "_")
        if (field := SETTING_FIELDS.get(key, key)) not in SETTING_FIELDS.values():
            known = ", ".join(SETTING_FIELDS)
            raise InputError(f"the method {name} has an unknown setting, {given}: use {known}")
        if field in settings:
            raise InputError(f"the method {name} sets {given} twice")
        numbers = tuple(int(x) if x.isdecimal() else float(x) for x in text.split(","))
        if len(numbers) > 1 and field != "forgetting":
            raise InputError(f"in the method {name}, {given} takes one number")
        settings[field] = numbers if len(numbers) > 1 else numbers[0]
    return MethodName(method, settings)


def split_method_list(text: str) -> list[str]:
    """Split at commas, except inside the name of an `.onnx` file or between a setting's numbers."""
    return [match[1].strip() for match in _LIST_ENTRY.finditer(text)]
