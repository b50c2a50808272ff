"""Fills the template of `report.html`. Every value is escaped, and the page loads nothing."""

from __future__ import annotations

import base64
import json
from pathlib import Path
from typing import Any

import jinja2
import pyarrow.compute as pc

from kpfcp_core.arrays import Samples
from kpfcp_core.settings import SAMPLE_RATE
from pipelines.report import corpus_plots, plots
from pipelines.report.corpus_examples import corpus_examples
from pipelines.report.examples import plain_examples, scored_examples
from pipelines.report.headline import headline
from pipelines.report.measures import MEASURES, Corpus, percentiles
from pipelines.report.paper import paper_score
from pipelines.report.scores import Scores, digits, read_columns, title
from pipelines.running.output import COST_FILE, SEGMENTAL_FOLDER
from pipelines.running.summary import length
from transforms import storage
from transforms.audio.encode import Encoding, to_bytes
from transforms.storage import parquet
from transforms.storage.dataset import Dataset

_FAILURES_SHOWN = 100


def render(dataset: Dataset, scores: Scores | None, corpus: Corpus | None) -> str:
    run = dataset.require_run()
    failures = read_columns(dataset.tables("failures"), ["id", "source", "stage", "reason"])
    context: dict[str, Any] = {
        "run": run,
        "scores": scores,
        "corpus": corpus,
        "headline": headline(corpus) if corpus else [],
        "failure_count": len(failures or ()),
        "failures": failures.slice(0, _FAILURES_SHOWN).to_pylist() if failures else [],
        "unfinished": len(set(dataset.shards()) - set(dataset.shards("done"))),
        "count": len(scores or ()),
        "curves": _curves(dataset, run.settings.get("segmental", False)),
    }
    files = [] if scores or corpus else dataset.tables("index") or dataset.tables("audio")
    if scores:
        context["examples"] = scored_examples(dataset, scores)
    elif corpus:
        context["examples"] = corpus_examples(dataset, run, corpus)
        context |= {"count": len(corpus), "seconds": corpus.seconds.sum()}
    elif rows := read_columns(files, ["id", "duration_s"]):
        context["examples"] = plain_examples(dataset, run, rows, files)
        context |= {"count": len(rows), "seconds": pc.sum(rows["duration_s"]).as_py()}
    if storage.exists(cost := f"{dataset.url}/{COST_FILE}"):
        context["cost"] = json.loads(storage.read(cost))

    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(Path(__file__).parent),
        autoescape=True,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.globals.update(plots=plots, paper_score=paper_score, title=title, digits=digits)
    environment.globals.update(corpus_plots=corpus_plots, measures=MEASURES, length=length)
    environment.globals.update(percentiles=percentiles)
    environment.filters.update(png=lambda data: _data_url("image/png", data), flac=_flac)
    return environment.get_template("report.html.jinja").render(context)


def _curves(dataset: Dataset, has_own: bool) -> list[dict[str, Any]]:
    """The score rows of the paper's passage, or else of this dataset's first utterance."""
    files = Dataset(f"{dataset.url}/{SEGMENTAL_FOLDER}").tables("scores")
    files = files or (dataset.tables("scores") if has_own else [])
    rows = parquet.read(files[0]).to_pylist() if files else []
    return [row for row in rows if row["id"] == rows[0]["id"] and row["pesq_segments"]]


def _flac(audio: Samples) -> str:
    data, _ = to_bytes([audio[:, None]], Encoding("flac", SAMPLE_RATE, 1, "PCM_16"))
    return _data_url("audio/flac", data)


def _data_url(kind: str, data: bytes) -> str:
    return f"data:{kind};base64,{base64.b64encode(data).decode()}"
