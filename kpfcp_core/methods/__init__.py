"""The methods by name. A new one is a module with a class `Method`, and an entry here."""

from __future__ import annotations

from dataclasses import dataclass, replace

from kpfcp_core.errors import InputError
from kpfcp_core.settings import FilterSettings


@dataclass(frozen=True)
class Entry:
    module: str
    needs_gtcrn: bool = True
    online: bool = True
    array: bool = False
    """Whether the module also has a class `Array`, which uses the channels together."""
    bandnet: str | None = None
    """The BandNet that it runs, by its name in the weights. That lets it keep some of the room."""


METHODS = {
    "refined": Entry("refined", array=True, bandnet="bandnet"),
    "refined-offline": Entry(
        "refined_offline", online=False, array=True, bandnet="bandnet_offline"
    ),
    "kpfcp": Entry("kpfcp"),
    "fcp": Entry("fcp"),
    "gtcrn": Entry("gtcrn"),
    "fcp-offline": Entry("fcp_offline", online=False),
    "wpe": Entry("wpe", needs_gtcrn=False, online=False, array=True),
    "awpe": Entry("awpe", needs_gtcrn=False, array=True),
    "kawpe": Entry("kawpe", needs_gtcrn=False, array=True),
    "observed": Entry("observed", needs_gtcrn=False),
}


def entry_of(name: str) -> Entry:
    """Of a name that `parse_method` accepts."""
    return METHODS[name.partition(":")[0]]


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
