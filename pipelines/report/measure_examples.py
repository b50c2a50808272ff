"""Picks the typical, best and worst rows of a survey or a scored job, to listen to."""

import posixpath

import numpy as np

from pipelines.report.examples import Example, load_example
from pipelines.report.measures import Measures, compute_percentiles, rank_rows
from schemas.run import Run
from transforms.storage import parquet
from transforms.storage.dataset import Dataset


def pick_measured_examples(dataset: Dataset, run: Run, measures: Measures) -> list[Example]:
    examples = []
    for index, kinds in _choose_rows(measures).items():
        file, row = measures.locations[index].tolist()
        name = parquet.read(measures.files[file], ["id"])["id"][row].as_py()
        shard = posixpath.basename(measures.files[file]).removesuffix(".parquet")
        example = load_example(dataset, run, shard, name, measures.method)
        caption = f"{', '.join(kinds).capitalize()}: {_format_figures(measures, index)}"
        example.caption = ". ".join(filter(None, [caption, example.caption]))
        examples.append(example)
    return examples


def _choose_rows(measures: Measures) -> dict[int, list[str]]:
    """Return the chosen rows, each with what it is an example of."""
    if measures.method:
        order = rank_rows(measures.compute_change(measures.ranking_column))
        typical = order[len(order) // 2 :][:1]
        most_lost = rank_rows(-measures.after["speech_lost_db"])[:1]
        worst = {"worst": order[:2], "most speech lost": most_lost}
    else:
        clarity, snr = measures.before["est_c50_db"], measures.before["est_snr_db"]
        order = rank_rows(-(10 ** (-clarity / 10) + 10 ** (-snr / 10)))  # late sound plus noise
        distances = [np.abs(x - compute_percentiles(x, (50,))) for x in (clarity, snr)]
        typical = rank_rows(np.add(*distances))[:1]
        worst = {"worst room": rank_rows(clarity)[:1], "worst noise": rank_rows(snr)[:1]}
    chosen: dict[int, list[str]] = {}
    for kind, rows in {"typical": typical, "best": order[-1:], **worst}.items():
        for index in rows.tolist():
            chosen.setdefault(index, []).append(kind)
    return chosen


def _format_figures(measures: Measures, index: int) -> str:
    sides = (measures.before, measures.after)
    names = ["est_c50_db", "est_snr_db"]
    names = [measures.ranking_column, "speech_lost_db"] if measures.method else names
    return ", ".join(
        f"{x.title} "
        + " → ".join(x.format(side[x.name][index]) for side in sides if x.name in side)
        for x in (measures.columns[name] for name in ("est_t60_s", *names))
    )
