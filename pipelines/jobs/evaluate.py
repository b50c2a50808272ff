"""`kpfcp evaluate` runs several methods, and scores their outputs against a reference."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import click

from kpfcp_core.errors import InputError
from kpfcp_core.methods.registry import INPUT_METHOD
from kpfcp_core.settings import SimulationOptions
from pipelines.job import Job
from pipelines.job_options import JobOptions, ModelOptions, ScoreOptions
from pipelines.jobs.quality_table import add_quality_table
from pipelines.jobs.simulate import add_simulation
from pipelines.planning import output_folder
from pipelines.planning.job_urls import check_weights
from pipelines.planning.scan import read_inputs
from pipelines.planning.scorer_selection import select_scorers
from pipelines.planning.summary import Summary
from schemas.tables import make_audio_schema
from transforms.corpora.discovery.search import find_inputs, pair_with_references
from transforms.steps.dereverb import Analyse, Enhance
from transforms.steps.load import Load
from transforms.steps.method_set import MethodSet
from transforms.steps.score import ScoreAgainstReference
from transforms.steps.score_schemas import make_scores_table_schema


def evaluate(
    inputs: list[str],
    options: JobOptions,
    model: ModelOptions,
    methods: Sequence[str],
    simulation: SimulationOptions | None = None,
    *,
    baselines: Sequence[str] = (),
    references: str | None = None,
    keep_audio: bool = True,
    segmental: bool = False,
    channel: int | None = None,
    score: ScoreOptions | None = None,
) -> Summary | None:
    """Run the job. Inputs without references are taken as clean speech, and mixed first.

    The `baselines` ignore `--keep-room` and `--array` if they do not support them.
    """
    baselines = (INPUT_METHOD, *baselines)
    method_set = MethodSet.configure(tuple(methods), **vars(model), baselines=baselines)
    method_set, load_channel = replace(method_set, to_direct_path=True).select_channel(channel)
    check_weights(options, model.weights, *method_set.model_files)
    input_set = read_inputs(inputs, options, array=method_set.drying.array)
    if references:
        url = output_folder.get_output_url(options)
        clean = find_inputs([references], url, policy=input_set.policy, array=input_set.array)
        pair_with_references(input_set, clean)
    paired = references or "reference" in input_set.columns
    if paired and simulation:
        raise InputError("the inputs are mixtures with references, so nothing can be simulated")
    if not paired and not simulation:
        click.echo(
            "No references were given: taking the inputs as clean speech, to simulate.", err=True
        )
        simulation = SimulationOptions()

    scorers, declared, record = select_scorers("scores", options)
    settings: dict[str, Any] = {"methods": method_set.names, "audio": keep_audio, "scorers": record}
    settings |= {"segmental": segmental, "channel": channel} | method_set.recorded_settings
    steps = (Analyse(method_set), Enhance(method_set), ScoreAgainstReference(scorers, segmental))
    schemas = {"scores": make_scores_table_schema(declared, conditions=not paired)}
    if keep_audio:
        schemas["audio"] = make_audio_schema(reference=True, conditions=not paired)
    input_set.columns.pop("reference", None)
    load = Load(load_channel or 0) if simulation else Load(load_channel, with_reference=True)
    job = Job("evaluate", input_set, load, steps, schemas, settings, method_set.digest)
    if simulation:
        job = add_simulation(job, simulation)
    return (add_quality_table(job, options, score, model.device) if score else job).run(options)
