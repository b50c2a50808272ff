"""`kpfcp reproduce`: the paper's three experiments."""

from __future__ import annotations

import contextlib
import json
import tempfile
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import click
import numpy as np

from kpfcp_core.arrays import Samples
from kpfcp_core.dsp.resampling import resample
from kpfcp_core.errors import InputError
from kpfcp_core.settings import SAMPLE_RATE, Drying, RoomRanges
from kpfcp_core.weights.retired import find_retired
from pipelines.job_options import (
    PAPER_METHODS,
    JobError,
    JobOptions,
    ModelOptions,
    RangeOrList,
    Simulation,
)
from pipelines.jobs.evaluate import evaluate
from pipelines.planning import output_folder
from pipelines.report.filter_cost import measure_cost
from schemas.records import Item
from schemas.run import Run
from transforms import storage
from transforms.audio.encode import Encoding, write_audio
from transforms.corpora.discovery.search import find_inputs
from transforms.steps.load import open_item
from transforms.storage.dataset import Dataset

_BASELINES = (*PAPER_METHODS, "gtcrn", "fcp-offline", "wpe", "awpe")
_T60_S = RangeOrList.listed(0.4, 0.5, 0.7)
_PASSAGE_S = 20
_PASSAGE_ROOM = RoomRanges((7.0, 7.0, 3.0), (7.0, 7.0, 3.0))


def run_experiments(
    inputs: list[str],
    launch: JobOptions,
    model: ModelOptions,
    seed: int = Simulation.seed,
    takes: int = Simulation.takes,
    keep_audio: bool = True,
    own: tuple[str, ...] = ("default",),
) -> int | None:
    """The exit status, or None for a dry run.

    The table is the dataset at the output, and the curves are a dataset inside it. `own` are the
    methods that the table sets beside the baselines.
    """
    dataset = Dataset(output_folder.get_output_url(launch))
    table = Simulation(_T60_S, seed=seed, takes=takes)
    summary = evaluate(
        inputs, launch, model, own, table, baselines=_BASELINES, keep_audio=keep_audio
    )
    if summary is None:
        return None
    click.echo(summary)
    if not summary.done_now + summary.done_before:
        raise JobError("there is nothing to report")

    passage = f"{dataset.url}/_work/passage.flac"
    if not storage.exists(passage):
        speech = _passage(find_inputs(inputs, dataset.url).items)
        write_audio(passage, [speech], Encoding("flac", SAMPLE_RATE, 1, "PCM_16"), dataset.scratch)
    room = Simulation(RangeOrList.listed(0.4), RangeOrList.listed(25), seed, rooms=_PASSAGE_ROOM)
    inner = replace(launch, output=f"{dataset.url}/{output_folder.SEGMENTAL_FOLDER}")
    baselines = (*PAPER_METHODS, "gtcrn")
    with _matching(model, dataset.require_run()) as same:
        curves = evaluate(
            [passage], inner, same, ["default"], room, baselines=baselines, segmental=True
        )
    if curves and curves.status:
        click.echo(curves)

    cost = measure_cost(model.settings)
    dataset.write(f"{dataset.url}/{output_folder.COST_FILE}", json.dumps(cost).encode())
    return max(summary.status, curves.status if curves else 0)


@contextlib.contextmanager
def _matching(model: ModelOptions, run: Run) -> Iterator[ModelOptions]:
    """With the dryness and the weights that `run` began with."""
    kept = Drying(run.flat()["keep_room_s"], run.flat().get("max_attenuation_db"))
    with tempfile.NamedTemporaryFile(suffix=".safetensors") as file:
        if retired := find_retired(run.weights_sha256):
            Path(file.name).write_bytes(retired.to_bytes())
        yield replace(model, drying=kept, weights=file.name if retired else model.weights)


def _passage(items: list[Item]) -> Samples:
    """The first 20 s of the inputs, end to end, and repeated if they are shorter."""
    length, parts = _PASSAGE_S * SAMPLE_RATE, []
    for part in _speech(items):
        parts.append(part)
        if sum(map(len, parts)) >= length:
            break
    return np.resize(np.concatenate(parts), (length, 1))


def _speech(items: list[Item]) -> Iterator[Samples]:
    for item in items:
        with contextlib.suppress(InputError), open_item(item, 0) as clip:  # the table reports those
            yield resample(clip.read_start(_PASSAGE_S), clip.rate, SAMPLE_RATE)
