"""`kpfcp dereverb`: recordings -> a dataset of dry ones."""

from __future__ import annotations

from dataclasses import asdict
from typing import Any

from pipelines.launch import Launch, Model
from pipelines.running.job import Job
from pipelines.running.reading import read_inputs
from pipelines.running.summary import Summary
from schemas.tables import INDEX, audio_schema
from transforms.steps.dereverb import Estimate, Filter
from transforms.steps.load import Load
from transforms.steps.method_set import MethodSet


def dereverb(
    inputs: list[str],
    launch: Launch,
    model: Model,
    method: str,
    container: str,
    sample_rate: int | None,
    channel: int | None,
    *,
    score: bool = False,
) -> Summary | None:
    chosen = MethodSet.configure((method,), **vars(model))
    settings = {"method": chosen.names[0], "format": container, "sample_rate": sample_rate}
    job = Job(
        "dereverb",
        read_inputs(inputs, launch),
        Load(channel, may_stream=True),
        (Estimate(chosen), Filter(chosen)),
        {"audio": audio_schema()} if container == "parquet" else {"index": INDEX},
        settings | {"channel": channel} | method_settings(chosen),
        chosen.digest,
        container,
        sample_rate,
    )
    if score:  # only then, since it loads SciPy
        from pipelines.scoring import scored

        job = scored(job)
    return job.run(launch)


def method_settings(chosen: MethodSet) -> dict[str, Any]:
    settings = asdict(chosen.settings) | {"forgetting": chosen.settings.factors}
    return {"filter": settings, "backend": chosen.backend, "device": chosen.device}
