"""In a user's own pipeline, an utterance has only its columns until a step needs its audio."""

import itertools
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyarrow as pa

from kpfcp_core.errors import InputError
from schemas.records import Item
from schemas.tables import holds_audio
from transforms.stages import enter_stage
from transforms.steps.load import Load, start_utterance
from transforms.steps.score import ScoreInput
from transforms.storage import AccessRefusedError, parquet
from transforms.utterance import Step, Utterance


def start_with_columns(items: Iterable[Item], types: dict[str, pa.DataType]) -> Iterator[Utterance]:
    """Yield utterances with these columns. A column of audio is None until they are loaded."""
    light = [name for name, dtype in types.items() if not holds_audio(pa.field(name, dtype))]
    for table, group in itertools.groupby(items, lambda item: item.table):
        neighbours = list(group)
        rows: list[dict[str, Any]] = [{}] * len(neighbours)
        if table and light:
            rows = parquet.read_rows(table, [item.row for item in neighbours], light)
        for item, row in zip(neighbours, rows, strict=True):
            values = (item.columns or {}) | row
            yield replace(start_utterance(item), columns={x: values.get(x) for x in types})


def is_unloaded(utterance: Utterance) -> bool:
    """Tell an utterance that is still to be loaded from one whose audio the user has dropped."""
    return utterance.audio is None and utterance.header is None and utterance.item is not None


@dataclass(frozen=True)
class LoadOnDemand(Load):
    """This step loads an utterance unless it has been, and keeps the user's changes to columns."""

    def apply(self, utterance: Utterance) -> Utterance:
        if not is_unloaded(utterance):
            return utterance
        try:
            loaded = super().apply(utterance)
        except AccessRefusedError as error:  # one forbidden file is not to stop the pipeline
            raise InputError(str(error)) from None
        cells = {
            name: cell
            for name, cell in loaded.columns.items()
            if isinstance(cell, dict) and "bytes" in cell
            if utterance.columns.get(name, cell) is None
        }
        return replace(loaded, columns=utterance.columns | cells, reference=utterance.reference)


class LoadReference(Step):
    """This step loads the reference that a corpus gives, unless the utterance has one."""

    stage, label = Load.stage, "Reference"

    def apply(self, utterance: Utterance) -> Utterance:
        item = utterance.item
        if utterance.reference is not None or utterance.simulation or item is None:
            return utterance
        if not (item.reference or item.table or "reference" in utterance.columns):
            return utterance
        reference = Load(with_reference=True).apply(start_utterance(item)).reference
        shapes = [np.asarray(x).shape for x in (utterance.audio, reference)]
        if shapes[0] != shapes[1]:
            raise InputError(f"its audio is now {shapes[0]}, and its reference {shapes[1]}")
        columns = {name: x for name, x in utterance.columns.items() if name != "reference"}
        return replace(utterance, reference=reference, columns=columns)


class SurveyOnDemand(ScoreInput):
    """This step sets `survey` alone. It reads an unloaded recording in blocks, and keeps none."""

    def apply(self, utterance: Utterance) -> Utterance:
        with enter_stage(Load.stage):
            loaded = LoadOnDemand(may_stream=True).apply(utterance)
        if loaded.audio is None and loaded.stream is None:
            raise InputError("it has no audio")
        return replace(utterance, survey=super().apply(loaded).survey)
