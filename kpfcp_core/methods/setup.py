"""One method with everything that decides its output, checked against each other."""

from __future__ import annotations

from dataclasses import dataclass

from kpfcp_core.errors import InputError
from kpfcp_core.methods import METHODS, Entry, entry_of, parse_method
from kpfcp_core.networks.prepared import Networks
from kpfcp_core.settings import KEEP_ROOM_S, Drying, FilterSettings
from kpfcp_core.weights import Weights


@dataclass(frozen=True)
class Setup:
    entry: Entry
    settings: FilterSettings
    networks: Networks
    keep_room_s: float
    max_attenuation_db: float
    array: bool

    @classmethod
    def of(cls, method: str, settings: FilterSettings, drying: Drying, networks: Networks) -> Setup:
        entry, settings = parse_method(method, settings)
        keep_room_s = check_method(method, drying, networks.weights)
        return cls(entry, settings, networks, keep_room_s, drying.limit_db, drying.array)

    @property
    def runs_refiner(self) -> bool:
        """Whether it is `refined` with nothing to keep, and the weights have a refiner for that."""
        weights = self.networks.weights
        return self.entry.module == "refined" and not self.keep_room_s and bool(weights.refiner)

    @property
    def needs_gtcrn(self) -> bool:
        if self.entry.bandnet:
            return self.array or self.runs_refiner
        return self.entry.needs_gtcrn


def default_method(weights: Weights) -> str:
    return "refined" if weights.bandnet or weights.refiner else "kpfcp"


def check_method(method: str, drying: Drying, weights: Weights) -> float:
    """Refuse what the method or the weights cannot do. Returns the seconds of room to keep."""
    entry = entry_of(method)
    if method == "refined" and default_method(weights) != method:
        raise InputError(
            "these weights have no refiner or BandNet, which the method `refined` needs: choose "
            "another method, or add one with `kpfcp train --recipe real --weights FILE`"
        )
    if method == "refined-offline" and not weights.bandnet_offline:
        raise InputError(
            "these weights have no offline BandNet, which the method `refined-offline` needs: "
            "choose `refined`, or add one with `kpfcp train --network bandnet-offline`"
        )
    if drying.array and not entry.array:
        able = ", ".join(name for name, other in METHODS.items() if other.array)
        raise InputError(f"the method {method} cannot use an array's channels together: use {able}")
    if entry.bandnet in weights.bandnets:
        return KEEP_ROOM_S if drying.keep_room_s is None else drying.keep_room_s
    if drying.keep_room_s and entry.bandnet:
        raise InputError(
            f"these weights cannot keep {drying.keep_room_s:g} s of the room, since they have no "
            "BandNet: keep 0, or use the shipped weights"
        )
    if drying.keep_room_s:
        able = " or ".join(name for name, other in METHODS.items() if other.bandnet)
        raise InputError(
            f"the method {method} cannot keep {drying.keep_room_s:g} s of the room: keep 0, or "
            f"use {able}"
        )
    return 0.0
