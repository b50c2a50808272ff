"""The methods by name. A new one is a module with a class `Method`, and an entry here."""

from __future__ import annotations

from dataclasses import dataclass, replace

from kpfcp_core.errors import InputError
from kpfcp_core.settings import FilterSettings


@dataclass(frozen=True)
class Entry:
    module: str
    needs_network: bool = True
    online: bool = True


METHODS = {
    "refined": Entry("refined"),
    "kpfcp": Entry("kpfcp"),
    "fcp": Entry("fcp"),
    "gtcrn": Entry("gtcrn"),
    "fcp-offline": Entry("fcp_offline", online=False),
    "wpe": Entry("wpe", needs_network=False, online=False),
    "awpe": Entry("awpe", needs_network=False),
    "observed": Entry("observed", needs_network=False),
}


def default_method(has_refiner: bool) -> str:
    return "refined" if has_refiner else "kpfcp"


def parse_method(name: str, settings: FilterSettings) -> tuple[Entry, FilterSettings]:
    """The method's entry, and the settings with the P of `kpfcp:P` in them."""
    base, colon, order = str(name).partition(":")
    if base not in METHODS or (colon and not (base == "kpfcp" and order.isdecimal())):
        raise InputError(f"unknown method {name!r}: use kpfcp:P or one of {', '.join(METHODS)}")
    if colon:
        settings = replace(settings, order=int(order))
    if base == "kpfcp":
        settings.check_order()
    return METHODS[base], settings
