"""`kpfcp reproduce` runs the paper's three experiments."""

import contextlib
import json
from collections.abc import Iterator
from dataclasses import replace

import click
import numpy as np

from kpfcp_core.array_types import Samples
from kpfcp_core.dsp.resampling import resample
from kpfcp_core.errors import InputError
from kpfcp_core.settings import SAMPLE_RATE, Drying, RangeOrList, RoomRanges, SimulationOptions
from pipelines.job_options import PAPER_METHODS, JobError, JobOptions, ModelOptions
from pipelines.jobs.evaluate import evaluate
from pipelines.planning import output_folder
from pipelines.planning.weight_copies import WEIGHTS_COPY
from pipelines.report.filter_cost import measure_cost
from schemas.records import Item
from transforms import storage
from transforms.audio.encode import Encoding, write_audio
from transforms.corpora.discovery.search import find_inputs
from transforms.output import ownership
from transforms.steps.load import open_item
from transforms.storage.dataset import Dataset

_BASELINES = (*PAPER_METHODS, "gtcrn", "fcp-offline", "wpe", "awpe")
_T60_S = RangeOrList.listed(0.4, 0.5, 0.7)
_PASSAGE_S = 20
_PASSAGE_ROOM = RoomRanges((7.0, 7.0, 3.0), (7.0, 7.0, 3.0))


def run_experiments(
    inputs: list[str],
    options: JobOptions,
    model: ModelOptions,
    seed: int = SimulationOptions.seed,
    takes: int = SimulationOptions.takes,
    keep_audio: bool = True,
    methods: tuple[str, ...] = ("default",),
) -> int | None:
    """Run the experiments, and return the exit status, or None for a dry run.

    The table is the dataset at the output, and the curves are a dataset inside it. The table
    compares `methods` with the baselines.
    """
    dataset = Dataset(output_folder.get_output_url(options))
    table = SimulationOptions(_T60_S, seed=seed, takes=takes)
    summary = evaluate(
        inputs, options, model, methods, table, baselines=_BASELINES, keep_audio=keep_audio
    )
    if summary is None:
        return None
    click.echo(summary)
    if not summary.done_now + summary.done_before:
        raise JobError("there is nothing to report")

    passage = f"{dataset.url}/_work/passage.flac"
    if not storage.exists(passage):
        speech = _build_passage(find_inputs(inputs, dataset.url).items)
        write_audio(passage, [speech], Encoding("flac", SAMPLE_RATE, 1, "PCM_16"), dataset.scratch)
    room = SimulationOptions(
        RangeOrList.listed(0.4), RangeOrList.listed(25), seed, rooms=_PASSAGE_ROOM
    )
    inner = replace(options, output=f"{dataset.url}/{ownership.SEGMENTAL_FOLDER}")
    baselines = (*PAPER_METHODS, "gtcrn")
    same = _match_dataset(model, dataset)
    curves = evaluate(
        [passage], inner, same, ["default"], room, baselines=baselines, segmental=True
    )
    if curves and curves.status:
        click.echo(curves)

    cost = measure_cost(model.settings)
    dataset.write(f"{dataset.url}/{output_folder.COST_FILE}", json.dumps(cost).encode())
    return max(summary.status, curves.status if curves else 0)


def _match_dataset(model: ModelOptions, dataset: Dataset) -> ModelOptions:
    """Give the options the drying and the weights that a dataset began with."""
    settings = dataset.require_run().flatten_settings()
    drying = Drying(settings["keep_room_s"], settings.get("max_attenuation_db"))
    return replace(model, drying=drying, weights=f"{dataset.url}/{WEIGHTS_COPY}")


def _build_passage(items: list[Item]) -> Samples:
    """Join the first 20 s of the inputs, and repeat them if they are shorter."""
    length, parts = _PASSAGE_S * SAMPLE_RATE, []
    for part in _read_speech(items):
        parts.append(part)
        if sum(map(len, parts)) >= length:
            break
    return np.resize(np.concatenate(parts), (length, 1))


def _read_speech(items: list[Item]) -> Iterator[Samples]:
    for item in items:
        with contextlib.suppress(InputError), open_item(item, 0) as clip:  # the table reports those
            yield resample(clip.read_start(_PASSAGE_S), clip.rate, SAMPLE_RATE)
