"""`kpfcp simulate` turns clean speech into mixtures, with their direct paths as references."""

import itertools
from collections.abc import Iterator
from dataclasses import replace
from typing import Literal

from kpfcp_core.settings import SimulationOptions
from pipelines.job import Job
from pipelines.job_options import JobOptions
from pipelines.planning.scan import read_inputs
from pipelines.planning.summary import Summary
from schemas.records import Item
from schemas.tables import make_audio_schema
from transforms.steps.load import Load
from transforms.steps.simulation_setup import SimulationSetup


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
    setup, input_set = SimulationSetup.prepare(simulation, sample_rate, reference), job.input_set

    def read_variants() -> Iterator[Item]:
        return itertools.chain.from_iterable(map(setup.variants.apply, input_set.stream()))

    opened = [*input_set.opened, *setup.opened]
    return replace(
        job,
        input_set=replace(input_set, items=[], parts=[read_variants], opened=opened),
        steps=(setup.mix, *job.steps),
        schemas=job.schemas | setup.schemas,
        settings=job.settings | setup.settings,
        side_inputs=setup.mix.rirs + setup.mix.noises,
    )
