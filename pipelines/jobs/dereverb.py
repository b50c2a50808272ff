"""`kpfcp dereverb` turns recordings into a dataset of dry ones."""

from typing import Any

from kpfcp_core.errors import InputError
from pipelines.job import Job
from pipelines.job_options import SAME, JobOptions, ModelOptions, ScoreOptions
from pipelines.jobs.method_hint import suggest_better_method
from pipelines.jobs.quality_table import add_quality_table
from pipelines.planning.job_urls import check_weights
from pipelines.planning.scan import read_folder_copy, read_inputs, read_resumed_run
from pipelines.planning.summary import Summary
from schemas.tables import INDEX, make_audio_schema
from transforms.steps.channels import add_downmix
from transforms.steps.dereverb import Analyse, Enhance
from transforms.steps.load import Load
from transforms.steps.method_set import MethodSet


def dereverb(
    inputs: list[str],
    options: JobOptions,
    model: ModelOptions,
    methods: str | list[str] | None,
    container: str,
    sample_rate: int | None,
    channel: int | None,
    *,
    score: ScoreOptions | None = None,
    mono: bool = False,
    loudness_lufs: float | None = None,
) -> Summary | None:
    names = (methods,) if isinstance(methods, str) else tuple(methods or ())
    method_set, load_channel = MethodSet.configure(names, **vars(model)).select_channel(channel)
    check_weights(options, model.weights, *method_set.model_files)
    several = len(method_set.names) > 1
    if several and container == SAME:
        raise InputError(
            "--format same makes one copy of the input, with one method: compare several with "
            "--format parquet, wav or flac"
        )
    settings: dict[str, Any] = (
        {"methods": method_set.names} if several else {"method": method_set.names[0]}
    )
    settings |= {"format": container, "sample_rate": sample_rate}
    settings |= {"mono": True} if mono else {}
    settings |= {} if loudness_lufs is None else {"loudness_lufs": loudness_lufs}
    steps = (Analyse(method_set), Enhance(method_set))
    folder_copy = read_folder_copy(inputs, options) if container == SAME else None
    if folder_copy:  # another folder's files would take the place of this one's
        settings["copy_of"] = folder_copy.root
    job = Job(
        "dereverb",
        read_inputs(inputs, options, folder_copy, array=method_set.drying.array),
        Load(load_channel, may_stream=True),
        add_downmix(steps, array=method_set.drying.array) if mono else steps,
        {"audio": make_audio_schema()} if container == "parquet" else {"index": INDEX},
        settings | {"channel": channel} | method_set.recorded_settings,
        method_set.digest,
        container,
        sample_rate,
        loudness_lufs=loudness_lufs,
        folder_copy=folder_copy,
    )
    if not names and not read_resumed_run(options):  # a resumed dataset cannot change its method
        suggest_better_method(method_set)
    return (add_quality_table(job, options, score, model.device) if score else job).run(options)
