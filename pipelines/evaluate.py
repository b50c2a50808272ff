"""`kpfcp evaluate`: mixtures with references, or clean speech -> audio and scores by method."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import click

from kpfcp_core.errors import InputError
from kpfcp_core.metrics import METRICS
from pipelines.launch import Launch, Model, Simulation
from pipelines.running import output
from pipelines.running.job import Job
from pipelines.running.places import check_weights
from pipelines.running.reading import read_inputs
from pipelines.running.summary import Summary
from pipelines.scoring import scored
from pipelines.simulate import make_mix, simulation_settings, vary
from schemas.tables import audio_schema, rirs_schema, scores_schema
from transforms.corpora.search import find_inputs, pair_with
from transforms.steps.dereverb import Estimate, Filter
from transforms.steps.load import Load
from transforms.steps.method_set import MethodSet
from transforms.steps.score import Measure
from transforms.utterance import Step


def evaluate(
    inputs: list[str],
    launch: Launch,
    model: Model,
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
    """Given a simulation, or inputs without references, it simulates in the same graph.

    The `baselines` run as they are, where they cannot keep a room or use an array.
    """
    check_weights(launch, model.weights)
    chosen = MethodSet.configure(tuple(methods), **vars(model), baselines=("observed", *baselines))
    chosen, loaded = replace(chosen, to_direct_path=True).picking(channel)
    found = read_inputs(inputs, launch, array=chosen.drying.array)
    if references:
        url = output.url_of(launch)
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

    settings: dict[str, Any] = {"methods": chosen.names, "audio": keep_audio}
    settings |= {"segmental": segmental, "channel": channel} | chosen.recorded
    steps: tuple[Step, ...] = (Estimate(chosen), Filter(chosen), Measure(segmental))
    schemas = {"scores": scores_schema(METRICS, conditions=not paired)}
    if keep_audio:
        schemas["audio"] = audio_schema(reference=True, conditions=not paired)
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
            | ({"rirs": rirs_schema(simulation.microphones)} if simulation.keep_rirs else {}),
            settings=settings | simulation_settings(simulation, mix),
            side_inputs=mix.rirs + mix.noises,
        )
    return (scored(job) if score else job).run(launch)
