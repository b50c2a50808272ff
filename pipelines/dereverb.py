"""`kpfcp dereverb`: recordings -> a dataset of dry ones."""

from __future__ import annotations

from dataclasses import asdict
from typing import Any

from pipelines.launch import Launch, Model
from pipelines.running import output
from pipelines.running.job import Job
from pipelines.running.summary import Summary
from schemas.tables import INDEX, audio_schema
from transforms.corpora.search import find_inputs
from transforms.steps.dereverb import Engine, Estimate, Filter
from transforms.steps.load import Load


def dereverb(
    inputs: list[str],
    launch: Launch,
    model: Model,
    method: str,
    container: str,
    sample_rate: int | None,
    channel: int | None,
) -> Summary | None:
    engine = Engine.configure((method,), **vars(model))
    settings = {"method": engine.methods[0], "format": container, "sample_rate": sample_rate}
    return Job(
        "dereverb",
        find_inputs(inputs, output.url_of(launch)),
        Load(channel, may_stream=True),
        (Estimate(engine), Filter(engine)),
        {"audio": audio_schema()} if container == "parquet" else {"index": INDEX},
        settings | {"channel": channel} | engine_settings(engine),
        engine.digest,
        container,
        sample_rate,
    ).run(launch)


def engine_settings(engine: Engine) -> dict[str, Any]:
    settings = asdict(engine.settings) | {"forgetting": engine.settings.factors}
    return {"filter": settings, "backend": engine.backend, "device": engine.device}
