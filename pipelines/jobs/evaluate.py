"""`kpfcp evaluate` runs several methods, and scores their outputs against a reference."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import click

from kpfcp_core.errors import InputError
from kpfcp_core.metrics.scorer import list_columns
from pipelines.job import Job
from pipelines.job_options import JobOptions, ModelOptions, Simulation
from pipelines.jobs.quality_table import add_quality_table
from pipelines.jobs.simulate import make_mix, simulation_settings, vary
from pipelines.planning import output_folder
from pipelines.planning.job_urls import check_weights
from pipelines.planning.scan import read_inputs
from pipelines.planning.scorer_selection import make_fields, select_scorers
from pipelines.planning.summary import Summary
from schemas.tables import make_audio_schema, make_rirs_schema, make_scores_schema
from transforms.corpora.discovery.search import find_inputs, pair_with
from transforms.steps.dereverb import Analyse, Enhance
from transforms.steps.load import Load
from transforms.steps.method_set import MethodSet
from transforms.steps.score import ScoreAgainstReference


def evaluate(
    inputs: list[str],
    launch: JobOptions,
    model: ModelOptions,
    methods: Sequence[str],
    simulation: Simulation | None = None,
    *,
    baselines: Sequence[str] = (),
    references: str | None = None,
    keep_audio: bool = True,
    segmental: bool = False,
    channel: int | None = None,
    score: bool = False,
) -> Summary | None:
    """Run the job. Inputs without references are taken as clean speech, and mixed first.

    The `baselines` ignore `--keep-room` and `--array` if they do not support them.
    """
    check_weights(launch, model.weights)
    chosen = MethodSet.configure(tuple(methods), **vars(model), baselines=("observed", *baselines))
    chosen, loaded = replace(chosen, to_direct_path=True).select_channel(channel)
    found = read_inputs(inputs, launch, array=chosen.drying.array)
    if references:
        url = output_folder.get_output_url(launch)
        pair_with(
            found, find_inputs([references], url, version_1=found.version_1, array=found.array)
        )
    paired = references or "reference" in found.columns
    if paired and simulation:
        raise InputError("the inputs are mixtures with references, so nothing can be simulated")
    if not paired and not simulation:
        click.echo(
            "No references were given: taking the inputs as clean speech, to simulate.", err=True
        )
        simulation = Simulation()

    scorers, declared, record = select_scorers("scores", launch)
    settings: dict[str, Any] = {"methods": chosen.names, "audio": keep_audio, "scorers": record}
    settings |= {"segmental": segmental, "channel": channel} | chosen.recorded_settings
    steps = (Analyse(chosen), Enhance(chosen), ScoreAgainstReference(scorers, segmental))
    columns = list_columns(declared)
    by_second = [column.name for column in columns if column.segmental]
    schemas = {"scores": make_scores_schema(make_fields(columns), by_second, not paired)}
    if keep_audio:
        schemas["audio"] = make_audio_schema(reference=True, conditions=not paired)
    found.columns.pop("reference", None)
    load = Load(loaded, with_reference=True)
    job = Job("evaluate", found, load, steps, schemas, settings, chosen.digest)
    if simulation:
        mix = make_mix(simulation)
        job = replace(
            job,
            found=vary(found, simulation),
            load=Load(loaded or 0),
            steps=(mix, *steps),
            schemas=schemas
            | ({"rirs": make_rirs_schema(simulation.microphones)} if simulation.keep_rirs else {}),
            settings=settings | simulation_settings(simulation, mix),
            side_inputs=mix.rirs + mix.noises,
        )
    return (add_quality_table(job, launch) if score else job).run(launch)
