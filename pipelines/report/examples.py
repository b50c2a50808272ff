"""Picks the few utterances that the report plays. Only their audio is read."""

import contextlib
import posixpath
from dataclasses import dataclass, field

import numpy as np
import pyarrow as pa

from kpfcp_core.array_types import Samples
from kpfcp_core.dsp.resampling import resample
from kpfcp_core.errors import InputError
from kpfcp_core.methods.registry import INPUT_METHOD
from kpfcp_core.settings import SAMPLE_RATE
from pipelines.report.measures import choose_method, rank_rows
from pipelines.report.scores import ScoreTable
from schemas.run import Run
from transforms import storage
from transforms.audio.decode import Clip, Selection, open_clip
from transforms.steps.load import open_item
from transforms.storage import parquet
from transforms.storage.dataset import Dataset

_PER_KIND = 2
_UNSCORED_COUNT = 3
_MAX_SECONDS = 10


@dataclass
class Example:
    id: str
    caption: str
    clips: dict[str, Samples] = field(default_factory=dict)
    """The clips are mono at 16 kHz, and the keys are their labels."""


def pick_scored_examples(dataset: Dataset, scores: ScoreTable) -> list[Example]:
    """Pick the utterances with the median gain, and those with the worst."""
    method = choose_method(scores.methods)
    column = next((x for x in scores.columns.values() if scores.average(x.name, method)), None)
    if column is None:
        return []
    gain = scores.select(column.name, method, gain=True)
    order = rank_rows(-gain if column.better == "lower" else gain)
    chosen = dict.fromkeys(order[len(order) // 2 :][:_PER_KIND].tolist(), "Typical")
    chosen |= {index: "Worst" for index in order[:_PER_KIND].tolist() if index not in chosen}
    examples = []
    for index, kind in chosen.items():
        name, file = scores.locate(index)
        example = Example(name, f"{kind}: {gain[index]:+.{column.digits}f} {column.label}")
        table = f"{dataset.url}/audio/{posixpath.basename(file)}"
        if storage.exists(table):
            rows = parquet.read(table, ["id", "method"]).to_pylist()
            before, after = (
                parquet.read_row(table, rows.index({"id": name, "method": x}))
                for x in (INPUT_METHOD, method)
            )
            cells = {"Before": before["audio"], f"After ({method})": after["audio"]}
            cells["Reference"] = after["reference"]
            example.clips = {label: _load_clip(cell["bytes"]) for label, cell in cells.items()}
        examples.append(example)
    return examples


def pick_examples(dataset: Dataset, run: Run, rows: pa.Table, files: list[str]) -> list[Example]:
    """Pick evenly spaced utterances from a dataset that has no scores."""
    examples = []
    for index in np.unique(np.linspace(0, len(rows) - 1, _UNSCORED_COUNT).astype(int)).tolist():
        name, table = rows["id"][index].as_py(), files[rows["file"][index].as_py()]
        shard = posixpath.basename(table).removesuffix(".parquet")
        examples.append(load_example(dataset, run, shard, name, run.settings.get("method")))
    return examples


def load_example(dataset: Dataset, run: Run, shard: str, name: str, method: str | None) -> Example:
    """Load an utterance's input from its source, and its output if the dataset keeps audio."""
    example = Example(name, "")
    labels = {"simulate": "Clean", "survey": "Recording"}
    try:
        item = next(item for item in dataset.read_items(shard) if item.id == name)
        with open_item(item, run.settings.get("channel")) as clip:
            example.clips[labels.get(run.job, "Before")] = _read_start(clip)
    except (InputError, OSError, StopIteration, storage.StorageError):
        example.caption = "Its input can no longer be read"
    for table in filter(
        storage.exists, (dataset.get_table_url(x, shard) for x in ("index", "audio"))
    ):
        row = parquet.read_row(table, parquet.read(table, ["id"])["id"].to_pylist().index(name))
        cell = row.get("audio")
        with contextlib.suppress(InputError):
            source = cell["bytes"] if isinstance(cell, dict) else f"{dataset.url}/{row['path']}"
            example.clips[f"After ({method})" if method else "Mixture"] = _load_clip(source)
    return example


def _load_clip(source: str | bytes) -> Samples:
    with open_clip(source, Selection()) as clip:
        return _read_start(clip)


def _read_start(clip: Clip) -> Samples:
    audio = clip.read_start(_MAX_SECONDS)
    return resample(audio[:, np.square(audio).sum(axis=0).argmax()], clip.rate, SAMPLE_RATE)
