"""`kpfcp dereverb`: recordings -> a dataset of dry ones."""

from __future__ import annotations

from pipelines.job import Job
from pipelines.job_options import SAME, JobOptions, ModelOptions
from pipelines.jobs.quality_table import add_quality_table
from pipelines.planning.job_urls import check_weights
from pipelines.planning.scan import read_inputs, read_mirror
from pipelines.planning.summary import Summary
from schemas.tables import INDEX, make_audio_schema
from transforms.steps.dereverb import Analyse, Enhance
from transforms.steps.load import Load
from transforms.steps.method_set import MethodSet


def dereverb(
    inputs: list[str],
    launch: JobOptions,
    model: ModelOptions,
    method: str,
    container: str,
    sample_rate: int | None,
    channel: int | None,
    *,
    score: bool = False,
) -> Summary | None:
    check_weights(launch, model.weights)
    chosen, loaded = MethodSet.configure((method,), **vars(model)).select_channel(channel)
    settings = {"method": chosen.names[0], "format": container, "sample_rate": sample_rate}
    mirror = read_mirror(inputs, launch) if container == SAME else None
    if mirror:  # another folder's files would take the place of this one's
        settings["copy_of"] = mirror.root
    job = Job(
        "dereverb",
        read_inputs(inputs, launch, mirror, array=chosen.drying.array),
        Load(loaded, may_stream=True),
        (Analyse(chosen), Enhance(chosen)),
        {"audio": make_audio_schema()} if container == "parquet" else {"index": INDEX},
        settings | {"channel": channel} | chosen.recorded_settings,
        chosen.digest,
        container,
        sample_rate,
        mirror=mirror,
    )
    return (add_quality_table(job, launch) if score else job).run(launch)
