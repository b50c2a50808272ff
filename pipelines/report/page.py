"""Fills the template of `report.html`. Every value is escaped, and the page loads nothing."""

import base64
import json
from functools import partial
from pathlib import Path
from typing import Any

import jinja2
import pyarrow.compute as pc

from kpfcp_core.methods.registry import INPUT_METHOD, add_default_argument
from kpfcp_core.metrics.confidence import format_margin
from pipelines.planning.output_folder import COST_FILE
from pipelines.planning.summary import format_duration
from pipelines.report import measure_plots, plots
from pipelines.report.comparison import tabulate_methods
from pipelines.report.examples import Sound, pick_examples, pick_scored_examples
from pipelines.report.headline import describe_sample, format_headline
from pipelines.report.measure_examples import pick_measured_examples
from pipelines.report.measures import (
    Measures,
    choose_method,
    compute_percentiles,
    list_compared_methods,
)
from pipelines.report.paper import get_paper_score
from pipelines.report.scores import ScoreTable, read_columns
from pipelines.report.word_errors import WordCounts
from pipelines.report.word_examples import pick_word_examples
from transforms import storage
from transforms.audio.encode import Encoding, encode_to_bytes
from transforms.output.ownership import SEGMENTAL_FOLDER
from transforms.storage import parquet
from transforms.storage.dataset import Dataset

_FAILURES_SHOWN = 100


def render(
    dataset: Dataset,
    scores: ScoreTable | None,
    measures: Measures | None,
    word_counts: WordCounts | None,
) -> str:
    run = dataset.require_run()
    failures = read_columns(dataset.list_tables("failures"), ["id", "source", "stage", "reason"])
    context: dict[str, Any] = {
        "run": run,
        "scores": scores,
        "measures": measures,
        "word_counts": word_counts,
        "word_examples": pick_word_examples(dataset, run, word_counts) if word_counts else [],
        "headline": format_headline(measures) if measures else [],
        "sample_note": describe_sample(run, measures),
        "failure_count": len(failures or ()),
        "failures": failures.slice(0, _FAILURES_SHOWN).to_pylist() if failures else [],
        "unfinished": len(set(dataset.list_shards()) - set(dataset.list_shards("done"))),
        "count": len(scores or ()),
        "curves": _read_curves(dataset, run.settings.get("segmental", False)),
    }
    has_every_row = scores or (measures and not context["sample_note"])
    files = [] if has_every_row else dataset.list_tables("index") or dataset.list_tables("audio")
    if rows := read_columns(files, ["id", "method", "duration_s"]):
        rows = rows.filter(pc.equal(rows["method"], rows["method"][0]))
        context |= {"count": len(rows), "seconds": pc.sum(rows["duration_s"]).as_py()}
    elif measures and not scores:
        context |= {"count": len(measures), "seconds": measures.seconds.sum()}
    methods = list_compared_methods(run)
    if storage.exists(cost := f"{dataset.url}/{COST_FILE}"):
        context["cost"] = json.loads(storage.read(cost))
    if scores:  # the paper's experiments have too many methods to play them all
        played = [choose_method(methods)] if "cost" in context else methods
        context["examples"] = pick_scored_examples(dataset, scores, played)
    elif measures:
        context["examples"] = pick_measured_examples(dataset, run, measures)
    elif rows:
        context["examples"] = pick_examples(dataset, run, rows, files)

    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(Path(__file__).parent),
        autoescape=True,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.globals.update(plots=plots, measure_plots=measure_plots, length=format_duration)
    environment.globals.update(
        get_paper_score=get_paper_score, compute_percentiles=compute_percentiles
    )
    environment.globals.update(INPUT_METHOD=INPUT_METHOD, add_default_argument=add_default_argument)
    environment.globals.update(tabulate_methods=tabulate_methods, format_margin=format_margin)
    environment.filters.update(png=partial(_to_data_url, "image/png"), flac=_to_flac_url)
    return environment.get_template("report.html.jinja").render(context)


def _read_curves(dataset: Dataset, has_own: bool) -> list[dict[str, Any]]:
    """Read the segmental scores of the paper's passage, or of this dataset's first utterance."""
    files = Dataset(f"{dataset.url}/{SEGMENTAL_FOLDER}").list_tables("scores")
    files = files or (dataset.list_tables("scores") if has_own else [])
    rows = parquet.read(files[0]).to_pylist() if files else []
    return [row for row in rows if row["id"] == rows[0]["id"] and row["pesq_segments"]]


def _to_flac_url(sound: Sound) -> str:
    data, _ = encode_to_bytes([sound.audio[:, None]], Encoding("flac", sound.rate, 1, "PCM_16"))
    return _to_data_url("audio/flac", data)


def _to_data_url(kind: str, data: bytes) -> str:
    return f"data:{kind};base64,{base64.b64encode(data).decode()}"
