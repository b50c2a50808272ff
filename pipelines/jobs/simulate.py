"""`kpfcp simulate`: clean speech -> mixtures and their direct paths."""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from dataclasses import asdict, replace
from typing import Any

from kpfcp_core.errors import InputError
from pipelines.job import Job
from pipelines.job_options import JobOptions, Simulation
from pipelines.planning.scan import read_inputs
from pipelines.planning.summary import Summary
from schemas.records import Item
from schemas.tables import make_audio_schema, make_rirs_schema
from transforms.corpora.discovery.input_set import InputSet, hash_json
from transforms.corpora.discovery.search import find_inputs
from transforms.steps.load import Load
from transforms.steps.simulate import Mix, read_channels, read_mono

_CHECKED_FIRST = 200


def simulate(
    inputs: list[str], launch: JobOptions, simulation: Simulation, channel: int | None
) -> Summary | None:
    mix = make_mix(simulation)
    schemas = {"audio": make_audio_schema(reference=True, conditions=True)}
    return Job(
        "simulate",
        vary(read_inputs(inputs, launch), simulation),
        Load(channel or 0),
        (mix,),
        schemas
        | ({"rirs": make_rirs_schema(simulation.microphones)} if simulation.keep_rirs else {}),
        simulation_settings(simulation, mix) | {"channel": channel or 0},
        side_inputs=mix.rirs + mix.noises,
    ).run(launch)


def make_mix(simulation: Simulation) -> Mix:
    plain = Simulation()
    if simulation.rirs and (simulation.t60_s, simulation.rooms) != (plain.t60_s, plain.rooms):
        raise InputError("--rirs brings its own rooms: leave out --t60 and the geometry")
    rirs, noises = (find_recordings(url) for url in (simulation.rirs, simulation.noise))
    for item in rirs[:_CHECKED_FIRST] if simulation.microphones > 1 else ():
        read_channels(item, simulation.microphones)
    spans = (simulation.t60_s.span, simulation.snr_db.span)
    return Mix(simulation.seed, *spans, simulation.rooms, rirs, noises, simulation.microphones)


def find_recordings(url: str | None) -> tuple[Item, ...]:
    """Responses or noises. The first are read now, so that a bad folder stops the job early."""
    items = find_inputs([url]).items if url else []
    if any(item.table or item.archive for item in items):
        raise InputError(f"{url}: responses and noise must be files, not in a table or archive")
    for item in items[:_CHECKED_FIRST]:
        read_mono(item)
    return tuple(replace(item, columns=None) for item in items)


def vary(found: InputSet, simulation: Simulation) -> InputSet:
    """One item for each listed T60, each listed SNR, and each take."""
    takes = range(1, simulation.takes + 1) if simulation.takes > 1 else ()
    axes: list[Any] = [simulation.t60_s.each, simulation.snr_db.each, takes]
    choices = list(itertools.product(*(axis or [None] for axis in axes)))

    def variant(item: Item, choice: tuple[Any, ...]) -> Item:
        named = zip(("t60", "snr", "take"), choice, strict=True)
        suffix = "".join(f"_{name}-{value:g}" for name, value in named if value is not None)
        key = hash_json(item.key, choice)
        return replace(item, id=item.id + suffix, key=key, t60_s=choice[0], snr_db=choice[1])

    def variants() -> Iterator[Item]:
        return (variant(item, choice) for item in found.stream() for choice in choices)

    return replace(found, items=[], parts=[variants])


def simulation_settings(simulation: Simulation, mix: Mix) -> dict[str, Any]:
    settings = asdict(simulation)
    if simulation.microphones == 1:  # as format 1 has it
        del settings["microphones"]
    settings |= {"t60_s": str(simulation.t60_s), "snr_db": str(simulation.snr_db)}
    for name, items in [("rirs", mix.rirs), ("noise", mix.noises)]:
        if items:  # the same folder with other files in it is another setting
            listing = hash_json([(item.id, item.cost_s) for item in items])
            settings[name] = {"from": settings[name], "files": len(items), "listing": listing}
    return settings
