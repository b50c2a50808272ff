"""`kpfcp simulate` turns clean speech into mixtures, with their direct paths as references."""

import itertools
from collections.abc import Iterator
from dataclasses import asdict, replace
from typing import Any, Literal

from kpfcp_core.errors import InputError
from pipelines.job import Job
from pipelines.job_options import JobOptions, SimulationOptions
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
    inputs: list[str],
    options: JobOptions,
    simulation: SimulationOptions,
    channel: int | None,
    *,
    sample_rate: int | Literal["same"] | None = None,
    reference: bool = True,
) -> Summary | None:
    schemas = {"audio": make_audio_schema(reference=reference, conditions=True)}
    input_set, settings = read_inputs(inputs, options), {"channel": channel or 0}
    job = Job("simulate", input_set, Load(channel or 0), (), schemas, settings)
    return add_simulation(job, simulation, sample_rate, reference).run(options)


def add_simulation(
    job: Job,
    simulation: SimulationOptions,
    sample_rate: int | Literal["same"] | None = None,
    reference: bool = True,
) -> Job:
    """Make a job put its inputs in rooms, with noise, before its other steps."""
    default = SimulationOptions()
    if simulation.rirs and (simulation.t60_s, simulation.rooms) != (default.t60_s, default.rooms):
        raise InputError("--rirs brings its own rooms: leave out --t60 and the geometry")
    opened, microphones = list(job.input_set.opened), simulation.microphones
    rirs, noises = (find_recordings(url, opened) for url in (simulation.rirs, simulation.noise))
    for item in rirs[:_CHECKED_FIRST] if microphones > 1 else ():
        read_channels(item, microphones)
    spans = (simulation.t60_s.span, simulation.snr_db.span)
    mix = Mix(
        simulation.seed, *spans, simulation.rooms, rirs, noises, microphones, sample_rate, reference
    )
    rirs_table = {"rirs": make_rirs_schema(microphones)} if simulation.keep_rirs else {}
    return replace(
        job,
        input_set=replace(_add_variants(job.input_set, simulation), opened=opened),
        steps=(mix, *job.steps),
        schemas=job.schemas | rirs_table,
        settings=job.settings | _build_settings(simulation, mix),
        side_inputs=rirs + noises,
    )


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


def _add_variants(input_set: InputSet, simulation: SimulationOptions) -> InputSet:
    """Turn each input into one item for each listed T60, each listed SNR, and each take."""
    takes = range(1, simulation.takes + 1) if simulation.takes > 1 else ()
    axes: list[Any] = [simulation.t60_s.each, simulation.snr_db.each, takes]
    choices = list(itertools.product(*(axis or [None] for axis in axes)))

    def make_variant(item: Item, choice: tuple[Any, ...]) -> Item:
        named = zip(("t60", "snr", "take"), choice, strict=True)
        suffix = "".join(f"_{name}-{value:g}" for name, value in named if value is not None)
        key = hash_json(item.key, choice)
        return replace(item, id=item.id + suffix, key=key, t60_s=choice[0], snr_db=choice[1])

    def read_variants() -> Iterator[Item]:
        return (make_variant(item, choice) for item in input_set.stream() for choice in choices)

    return replace(input_set, items=[], parts=[read_variants])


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
