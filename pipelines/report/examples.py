"""Picks the few utterances that the report plays. Only their audio is read."""

import contextlib
import posixpath
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from kpfcp_core.array_types import Samples
from kpfcp_core.errors import InputError
from kpfcp_core.methods.registry import INPUT_METHOD
from pipelines.report.measures import choose_method, list_compared_methods, rank_rows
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


class Sound(NamedTuple):
    """A sound is the start of one channel of a recording, at the recording's own rate."""

    audio: Samples
    rate: int


@dataclass
class Example:
    id: str
    caption: str
    clips: dict[str, Sound] = field(default_factory=dict)
    """The keys are the clips' labels."""
    notes: dict[str, str] = field(default_factory=dict)
    """These figures stand under the players with the same labels."""
    max_seconds: int = _MAX_SECONDS
    _loudest: dict[int, int] = field(default_factory=dict)
    """This gives the channel to play, by the number of channels: all clips play the same one."""

    def add_clip(self, label: str, clip: Clip) -> None:
        audio = clip.read_start(self.max_seconds)
        channel = self._loudest.setdefault(audio.shape[1], np.square(audio).sum(axis=0).argmax())
        self.clips[label] = Sound(audio[:, channel], clip.rate)

    def add_file(self, label: str, source: str | bytes) -> None:
        with contextlib.suppress(InputError), open_clip(source, Selection()) as clip:
            self.add_clip(label, clip)


def label_output(method: str) -> str:
    return f"After ({method})"


def pick_scored_examples(dataset: Dataset, scores: ScoreTable, methods: list[str]) -> list[Example]:
    """Pick the utterances with the first-shown method's median gain, and those with its worst."""
    method = choose_method(methods)
    column = next((x for x in scores.columns.values() if scores.average(x.name, method)), None)
    if column is None:
        return []
    each = {name: scores.select(column.name, name, gain=True) for name in methods}
    gain = each[method]
    order = rank_rows(-gain if column.better == "lower" else gain)
    chosen = dict.fromkeys(order[len(order) // 2 :][:_PER_KIND].tolist(), "Typical")
    chosen |= {index: "Worst" for index in order[:_PER_KIND].tolist() if index not in chosen}
    examples = []
    for index, kind in chosen.items():
        name, file = scores.locate(index)
        gains = {x: f"{each[x][index]:+.{column.digits}f} {column.label}" for x in methods}
        example = Example(name, f"{kind}: {gains[method]}")
        if len(methods) > 1:
            example.caption += f" with {method}"
            example.notes = {label_output(x): gains[x] for x in methods}
        table = f"{dataset.url}/audio/{posixpath.basename(file)}"
        for row in _read_rows(table, name, [INPUT_METHOD]):
            example.add_file("Before", row["audio"]["bytes"])
            for output in _read_rows(table, name, methods):
                example.add_file(label_output(output["method"]), output["audio"]["bytes"])
            example.add_file("Reference", row["reference"]["bytes"])
        examples.append(example)
    return examples


def pick_examples(dataset: Dataset, run: Run, rows: pa.Table, files: list[str]) -> list[Example]:
    """Pick evenly spaced utterances from a dataset that has no scores."""
    examples = []
    for index in np.unique(np.linspace(0, len(rows) - 1, _UNSCORED_COUNT).astype(int)).tolist():
        name, table = rows["id"][index].as_py(), files[rows["file"][index].as_py()]
        shard = posixpath.basename(table).removesuffix(".parquet")
        examples.append(load_example(dataset, run, shard, name))
    return examples


def load_example(
    dataset: Dataset, run: Run, shard: str, name: str, max_seconds: int = _MAX_SECONDS
) -> Example:
    """Load an utterance's input from its source, and each method's output if it was kept."""
    example = Example(name, "", max_seconds=max_seconds)
    labels = {"simulate": "Clean", "survey": "Recording"}
    try:
        item = next(item for item in dataset.read_items(shard) if item.id == name)
        with open_item(item, run.settings.get("channel")) as clip:
            example.add_clip(labels.get(run.job, "Before"), clip)
    except (InputError, OSError, StopIteration, storage.StorageError):
        example.caption = "Its input can no longer be read"
    if run.job == "evaluate":  # its source may be the clean speech, and not what the methods heard
        example = Example(name, "", max_seconds=max_seconds)
        for row in _read_rows(dataset.get_table_url("audio", shard), name, [INPUT_METHOD]):
            example.add_file("Before", row["audio"]["bytes"])
    for table in ("index", "audio"):
        for row in _read_rows(
            dataset.get_table_url(table, shard), name, list_compared_methods(run)
        ):
            source = f"{dataset.url}/{row['path']}" if table == "index" else row["audio"]["bytes"]
            label = "Mixture" if run.job == "simulate" else label_output(row["method"])
            example.add_file(label, source)
    return example


def _read_rows(table: str, name: str, methods: list[str]) -> Iterator[dict[str, Any]]:
    """Yield an utterance's rows for these methods, one at a time, if the table exists."""
    keys = parquet.read(table, ["id", "method"]).to_pylist() if storage.exists(table) else []
    for index, key in enumerate(keys):
        if key["id"] == name and key["method"] in methods:
            yield parquet.read_row(table, index)
