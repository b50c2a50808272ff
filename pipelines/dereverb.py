"""`kpfcp dereverb`: recordings -> a dataset of dry ones."""

from __future__ import annotations

from pipelines.launch import SAME, Launch, Model
from pipelines.running.job import Job
from pipelines.running.places import check_weights
from pipelines.running.reading import read_inputs, read_mirror
from pipelines.running.summary import Summary
from pipelines.scoring import add_quality_table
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
    check_weights(launch, model.weights)
    chosen, loaded = MethodSet.configure((method,), **vars(model)).picking(channel)
    settings = {"method": chosen.names[0], "format": container, "sample_rate": sample_rate}
    mirror = read_mirror(inputs, launch) if container == SAME else None
    if mirror:  # another folder's files would take the place of this one's
        settings["copy_of"] = mirror.root
    job = Job(
        "dereverb",
        read_inputs(inputs, launch, mirror, array=chosen.drying.array),
        Load(loaded, may_stream=True),
        (Estimate(chosen), Filter(chosen)),
        {"audio": audio_schema()} if container == "parquet" else {"index": INDEX},
        settings | {"channel": channel} | chosen.recorded,
        chosen.digest,
        container,
        sample_rate,
        mirror=mirror,
    )
    return (add_quality_table(job, launch) if score else job).run(launch)
