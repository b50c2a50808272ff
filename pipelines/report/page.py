"""Fills the template of `report.html`. Every value is escaped, and the page loads nothing."""

import base64
import json
from functools import partial
from pathlib import Path
from typing import Any

import jinja2
import pyarrow.compute as pc

from kpfcp_core.array_types import Samples
from kpfcp_core.methods.registry import INPUT_METHOD, add_default_argument
from kpfcp_core.settings import SAMPLE_RATE
from pipelines.planning.output_folder import COST_FILE, SEGMENTAL_FOLDER
from pipelines.planning.summary import format_duration
from pipelines.report import measure_plots, plots
from pipelines.report.examples import pick_examples, pick_scored_examples
from pipelines.report.headline import format_headline
from pipelines.report.measure_examples import pick_measured_examples
from pipelines.report.measures import Measures, compute_percentiles
from pipelines.report.paper import get_paper_score
from pipelines.report.scores import ScoreTable, read_columns
from transforms import storage
from transforms.audio.encode import Encoding, encode_to_bytes
from transforms.storage import parquet
from transforms.storage.dataset import Dataset

_FAILURES_SHOWN = 100


def render(dataset: Dataset, scores: ScoreTable | None, measures: Measures | None) -> str:
    run = dataset.require_run()
    failures = read_columns(dataset.list_tables("failures"), ["id", "source", "stage", "reason"])
    context: dict[str, Any] = {
        "run": run,
        "scores": scores,
        "measures": measures,
        "headline": format_headline(measures) if measures else [],
        "failure_count": len(failures or ()),
        "failures": failures.slice(0, _FAILURES_SHOWN).to_pylist() if failures else [],
        "unfinished": len(set(dataset.list_shards()) - set(dataset.list_shards("done"))),
        "count": len(scores or ()),
        "curves": _read_curves(dataset, run.settings.get("segmental", False)),
    }
    files = (
        [] if scores or measures else dataset.list_tables("index") or dataset.list_tables("audio")
    )
    if scores:
        context["examples"] = pick_scored_examples(dataset, scores)
    elif measures:
        context["examples"] = pick_measured_examples(dataset, run, measures)
        context |= {"count": len(measures), "seconds": measures.seconds.sum()}
    elif rows := read_columns(files, ["id", "duration_s"]):
        context["examples"] = pick_examples(dataset, run, rows, files)
        context |= {"count": len(rows), "seconds": pc.sum(rows["duration_s"]).as_py()}
    if storage.exists(cost := f"{dataset.url}/{COST_FILE}"):
        context["cost"] = json.loads(storage.read(cost))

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
    environment.filters.update(png=partial(_to_data_url, "image/png"), flac=_to_flac_url)
    return environment.get_template("report.html.jinja").render(context)


def _read_curves(dataset: Dataset, has_own: bool) -> list[dict[str, Any]]:
    """Read the segmental scores of the paper's passage, or of this dataset's first utterance."""
    files = Dataset(f"{dataset.url}/{SEGMENTAL_FOLDER}").list_tables("scores")
    files = files or (dataset.list_tables("scores") if has_own else [])
    rows = parquet.read(files[0]).to_pylist() if files else []
    return [row for row in rows if row["id"] == rows[0]["id"] and row["pesq_segments"]]


def _to_flac_url(audio: Samples) -> str:
    data, _ = encode_to_bytes([audio[:, None]], Encoding("flac", SAMPLE_RATE, 1, "PCM_16"))
    return _to_data_url("audio/flac", data)


def _to_data_url(kind: str, data: bytes) -> str:
    return f"data:{kind};base64,{base64.b64encode(data).decode()}"
