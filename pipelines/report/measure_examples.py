"""Picks the typical, best and worst rows of a survey or a scored job, to listen to."""

import posixpath

import numpy as np

from pipelines.report.examples import Example, label_output, load_example
from pipelines.report.measures import Measures, Values, compute_percentiles, rank_rows
from schemas.run import Run
from transforms.storage import parquet
from transforms.storage.dataset import Dataset


def pick_measured_examples(dataset: Dataset, run: Run, measures: Measures) -> list[Example]:
    examples = []
    for index, kinds in _choose_rows(measures).items():
        file, row = measures.locations[index].tolist()
        name = parquet.read(measures.files[file], ["id"])["id"][row].as_py()
        shard = posixpath.basename(measures.files[file]).removesuffix(".parquet")
        example = load_example(dataset, run, shard, name)
        caption = ", ".join(kinds).capitalize()
        if len(measures.afters) > 1:
            sides = {label_output(method): x for method, x in measures.afters.items()}
            for label, side in {"Before": measures.before, **sides}.items():
                example.notes[label] = _format_figures(measures, [side], index)
        else:
            caption += f": {_format_figures(measures, [measures.before, measures.after], index)}"
        example.caption = ". ".join(filter(None, [caption, example.caption]))
        examples.append(example)
    return examples


def _choose_rows(measures: Measures) -> dict[int, list[str]]:
    """Return the chosen rows, each with what it is an example of.

    The typical and the best are those of the method shown first, and the worst those of any.
    """
    if measures.method:
        each = [measures.select(method) for method in measures.afters]
        changes = [x.compute_change(measures.ranking_column) for x in each]
        order = rank_rows(measures.compute_change(measures.ranking_column))
        typical = order[len(order) // 2 :][:1] if len(order) else np.arange(1)
        most_lost = rank_rows(-np.fmax.reduce([x.after["speech_lost_db"] for x in each]))[:1]
        worst = {"worst": rank_rows(np.fmin.reduce(changes))[:2], "most speech lost": most_lost}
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


def _format_figures(measures: Measures, sides: list[Values], index: int) -> str:
    names = ["est_c50_db", "est_snr_db"]
    names = [measures.ranking_column, "speech_lost_db"] if measures.method else names
    return ", ".join(
        f"{x.title} "
        + " → ".join(x.format(side[x.name][index]) for side in sides if x.name in side)
        for x in (measures.columns[name] for name in ("est_t60_s", *names))
        if any(x.name in side for side in sides)
    )
