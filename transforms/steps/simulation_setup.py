"""This module turns a simulation's options into its step, for the commands and for `Simulate`."""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from dataclasses import asdict, dataclass, replace
from typing import Any, Literal

import pyarrow as pa

from kpfcp_core.errors import InputError
from kpfcp_core.settings import SimulationOptions
from schemas.records import Item
from schemas.tables import make_rirs_schema
from transforms.corpora.discovery.input_set import InputSet, hash_json
from transforms.corpora.discovery.search import find_inputs
from transforms.steps.simulate import Mix, read_channels, read_mono

_CHECKED_FIRST = 200


@dataclass(frozen=True)
class Variants:
    """Each input gives one mixture for each listed T60, each listed SNR, and each take."""

    choices: tuple[tuple[Any, ...], ...]
    """Each is a T60, an SNR and a take, with None for one that is not listed."""

    @classmethod
    def of(cls, options: SimulationOptions) -> Variants:
        takes = range(1, options.takes + 1) if options.takes > 1 else ()
        axes: list[Any] = [options.t60_s.each, options.snr_db.each, takes]
        return cls(tuple(itertools.product(*(axis or [None] for axis in axes))))

    def apply(self, item: Item) -> Iterator[Item]:
        """Yield an input's variants. Their ids end in what they were given."""
        for choice in self.choices:
            named = zip(("t60", "snr", "take"), choice, strict=True)
            suffix = "".join(f"_{name}-{value:g}" for name, value in named if value is not None)
            key = hash_json(item.key, choice)
            yield replace(item, id=item.id + suffix, key=key, t60_s=choice[0], snr_db=choice[1])


@dataclass(frozen=True)
class SimulationSetup:
    """A setup holds all that a simulation adds to a job."""

    mix: Mix
    variants: Variants
    schemas: dict[str, pa.Schema]
    settings: dict[str, Any]
    """`_run.json` records these."""
    opened: list[str]
    """These are the manifests and side files of the responses and noises."""

    @classmethod
    def prepare(
        cls,
        options: SimulationOptions,
        sample_rate: int | Literal["same"] | None = None,
        reference: bool = True,
    ) -> SimulationSetup:
        """Find the responses and noises, and refuse now what would fail on every worker."""
        default, microphones = SimulationOptions(), options.microphones
        if options.rirs and (options.t60_s, options.rooms) != (default.t60_s, default.rooms):
            raise InputError("--rirs brings its own rooms: leave out --t60 and the geometry")
        opened: list[str] = []
        rirs, noises = (find_recordings(url, opened) for url in (options.rirs, options.noise))
        for item in rirs[:_CHECKED_FIRST] if microphones > 1 else ():
            read_channels(item, microphones)
        spans = (options.t60_s.span, options.snr_db.span)
        mix = Mix(
            options.seed, *spans, options.rooms, rirs, noises, microphones, sample_rate, reference
        )
        schemas = {"rirs": make_rirs_schema(microphones)} if options.keep_rirs else {}
        return cls(mix, Variants.of(options), schemas, _build_settings(options, mix), opened)


def find_recordings(url: str | None, opened: list[str] | None = None) -> tuple[Item, ...]:
    """Find impulse responses or noises, and add their manifests and side files to `opened`.

    The first recordings are read now, so that a bad folder stops the job early.
    """
    input_set = find_inputs([url]) if url else InputSet()
    if opened is not None:
        opened += input_set.opened
    if any(item.table or item.archive for item in input_set.items):
        raise InputError(f"{url}: responses and noise must be files, not in a table or archive")
    items = tuple(replace(item, columns=None) for item in input_set.items)  # to be cache keys
    for item in items[:_CHECKED_FIRST]:
        read_mono(item)
    return items


def _build_settings(simulation: SimulationOptions, mix: Mix) -> dict[str, Any]:
    settings = asdict(simulation)
    if simulation.microphones == 1:  # as format 1 has it
        del settings["microphones"]
    settings |= {"t60_s": str(simulation.t60_s), "snr_db": str(simulation.snr_db)}
    if mix.sample_rate:
        settings["sample_rate"] = mix.sample_rate
    if not mix.reference:
        settings["no_reference"] = True
    for name, items in [("rirs", mix.rirs), ("noise", mix.noises)]:
        if items:  # the same folder with other files in it is another setting
            listing = hash_json([(item.id, item.cost_s) for item in items])
            settings[name] = {"from": settings[name], "files": len(items), "listing": listing}
    return settings
