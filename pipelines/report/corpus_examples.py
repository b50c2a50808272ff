"""The typical, the best and the worst of a survey or a scored job, to listen to."""

from __future__ import annotations

import posixpath

import numpy as np

from kpfcp_core.arrays import Real
from pipelines.report.examples import Example, stored_example
from pipelines.report.measures import MEASURES, Corpus, percentiles
from schemas.run import Run
from transforms.storage import parquet
from transforms.storage.dataset import Dataset


def corpus_examples(dataset: Dataset, run: Run, corpus: Corpus) -> list[Example]:
    examples = []
    for index, kinds in _choose(corpus).items():
        file, row = corpus.places[index].tolist()
        name = parquet.read(corpus.files[file], ["id"])["id"][row].as_py()
        shard = posixpath.basename(corpus.files[file]).removesuffix(".parquet")
        example = stored_example(dataset, run, shard, name, corpus.method)
        caption = f"{', '.join(kinds).capitalize()}: {_figures(corpus, index)}"
        example.caption = ". ".join(filter(None, [caption, example.caption]))
        examples.append(example)
    return examples


def _choose(corpus: Corpus) -> dict[int, list[str]]:
    """Rows, each with what it is an example of."""
    if corpus.method:
        order = _ranked(corpus.change(corpus.verdict))
        typical = order[len(order) // 2 :][:1]
        worst = {
            "worst": order[:2],
            "most speech lost": _ranked(-corpus.after["speech_lost_db"])[:1],
        }
    else:
        clarity, snr = corpus.before["est_c50_db"], corpus.before["est_snr_db"]
        order = _ranked(-(10 ** (-clarity / 10) + 10 ** (-snr / 10)))  # late sound plus noise
        distances = [np.abs(x - percentiles(x, (50,))) for x in (clarity, snr)]
        typical = _ranked(np.add(*distances))[:1]
        worst = {"worst room": _ranked(clarity)[:1], "worst noise": _ranked(snr)[:1]}
    chosen: dict[int, list[str]] = {}
    for kind, rows in {
        "typical": typical,
        "best": order[-1:],
        **worst,
    }.items():
        for index in rows.tolist():
            chosen.setdefault(index, []).append(kind)
    return chosen


def _ranked(values: Real) -> Real:
    """The rows that have a value, lowest first."""
    return np.argsort(values)[: np.count_nonzero(~np.isnan(values))]


def _figures(corpus: Corpus, index: int) -> str:
    sides = (corpus.before, corpus.after)
    names = ["est_t60_s", "est_c50_db", "est_snr_db"]
    names = ["est_t60_s", corpus.verdict, "speech_lost_db"] if corpus.method else names
    return ", ".join(
        f"{MEASURES[name].title} "
        + " → ".join(MEASURES[name].text(side[name][index]) for side in sides if name in side)
        for name in names
    )
