"""The few utterances that the report plays. Only their audio is read."""

from __future__ import annotations

import contextlib
import posixpath
from dataclasses import dataclass, field

import numpy as np
import pyarrow as pa

from kpfcp_core.arrays import Samples
from kpfcp_core.dsp.resampling import resample
from kpfcp_core.errors import InputError
from kpfcp_core.settings import SAMPLE_RATE
from pipelines.report.measures import PREFERRED_METHODS
from pipelines.report.scores import Scores, digits, title
from schemas.run import Run
from transforms import storage
from transforms.audio.decode import Clip, Selection, open_clip
from transforms.steps.load import open_item
from transforms.storage import parquet
from transforms.storage.dataset import Dataset

_EACH = 2
_PLAIN = 3
_LONGEST_S = 10


@dataclass
class Example:
    id: str
    caption: str
    clips: dict[str, Samples] = field(default_factory=dict)
    """Mono, at 16 kHz, by label."""


def scored_examples(dataset: Dataset, scores: Scores) -> list[Example]:
    """Those with the median gain, and those with the lowest."""
    method = next(
        (name for name in PREFERRED_METHODS if name in scores.methods), scores.methods[-1]
    )
    metric = next((name for name in scores.values if scores.mean(name, method)), None)
    if metric is None:
        return []
    gain = scores.column(metric, method, gain=True)
    order = np.argsort(gain)[: np.count_nonzero(~np.isnan(gain))]
    chosen = dict.fromkeys(order[len(order) // 2 :][:_EACH].tolist(), "Typical")
    chosen |= {index: "Worst" for index in order[:_EACH].tolist() if index not in chosen}
    examples = []
    for index, kind in chosen.items():
        name, file = scores.locate(index)
        example = Example(name, f"{kind}: {gain[index]:+.{digits(metric)}f} {title(metric)}")
        table = f"{dataset.url}/audio/{posixpath.basename(file)}"
        if storage.exists(table):
            rows = parquet.read(table, ["id", "method"]).to_pylist()
            before, after = (
                parquet.row(table, rows.index({"id": name, "method": x}))
                for x in ("observed", method)
            )
            cells = {"Before": before["audio"], f"After ({method})": after["audio"]}
            cells["Reference"] = after["reference"]
            example.clips = {label: _open(cell["bytes"]) for label, cell in cells.items()}
        examples.append(example)
    return examples


def plain_examples(dataset: Dataset, run: Run, rows: pa.Table, files: list[str]) -> list[Example]:
    """Some from across a dataset without scores."""
    examples = []
    for index in np.unique(np.linspace(0, len(rows) - 1, _PLAIN).astype(int)).tolist():
        name, table = rows["id"][index].as_py(), files[rows["file"][index].as_py()]
        shard = posixpath.basename(table).removesuffix(".parquet")
        examples.append(stored_example(dataset, run, shard, name, run.settings.get("method")))
    return examples


def stored_example(
    dataset: Dataset, run: Run, shard: str, name: str, method: str | None
) -> Example:
    """An utterance's input, read from where it was, and its output if the dataset keeps audio."""
    example = Example(name, "")
    labels = {"simulate": "Clean", "survey": "Recording"}
    try:
        item = next(item for item in dataset.items(shard) if item.id == name)
        with open_item(item, run.settings.get("channel")) as clip:
            example.clips[labels.get(run.job, "Before")] = _beginning(clip)
    except (InputError, OSError, StopIteration, storage.StorageError):
        example.caption = "Its input can no longer be read"
    for table in filter(storage.exists, (dataset.table(x, shard) for x in ("index", "audio"))):
        row = parquet.row(table, parquet.read(table, ["id"])["id"].to_pylist().index(name))
        held = row.get("audio")
        with contextlib.suppress(InputError):
            source = held["bytes"] if isinstance(held, dict) else f"{dataset.url}/{row['path']}"
            example.clips[f"After ({method})" if method else "Mixture"] = _open(source)
    return example


def _open(source: str | bytes) -> Samples:
    with open_clip(source, Selection()) as clip:
        return _beginning(clip)


def _beginning(clip: Clip) -> Samples:
    audio = clip.beginning(_LONGEST_S)
    return resample(audio[:, np.square(audio).sum(axis=0).argmax()], clip.rate, SAMPLE_RATE)
