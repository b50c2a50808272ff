"""This module turns any utterance into rows, with the step that the commands use.

A job knows its tables before it starts. Here they follow from what each utterance holds, since a
user may have built it, or changed it between two transforms.
"""

from dataclasses import dataclass, replace
from typing import Any

import pyarrow as pa

from kpfcp_core.array_types import Samples
from kpfcp_core.checks import as_float, check_rate
from kpfcp_core.errors import InputError
from kpfcp_core.methods.registry import INPUT_METHOD
from kpfcp_core.metrics.scorer import Scorers
from schemas.records import Failure, Item, Marker
from schemas.tables import add_method_settings, make_audio_schema, make_rirs_schema
from transforms.corpora.manifests.columns import ColumnTypes
from transforms.output.staged_rows import StagedRows
from transforms.output.table_types import Types, find_declared, make_cell
from transforms.stages import StageError, enter_stage
from transforms.steps.on_demand import LoadOnDemand
from transforms.steps.score_schemas import make_scores_table_schema, make_survey_table_schema
from transforms.steps.write import Write
from transforms.storage.dataset import Dataset
from transforms.utterance import AudioHeader, Timing, Utterance, escape_undecodable, make_failure


@dataclass(frozen=True)
class RowBuilder:
    """A builder holds what `WriteDataset` was given, and what the transforms before it declare."""

    dataset: Dataset
    audio: bool | None
    """None writes audio unless the utterance was only surveyed."""
    sample_rate: int | None
    keep_rirs: bool
    scorers: dict[str, Scorers]
    """The keys are the tables `scores` and `survey`."""
    column_types: Types
    method_settings: dict[str, dict[str, Any]]
    records_method_settings: bool
    """If false, only an utterance with several methods has their columns."""

    def build(self, utterance: Utterance) -> StagedRows:
        """Return an utterance's rows or, if it has failed or cannot be written, its failure."""
        name, source = escape_undecodable(str(utterance.id)), str(utterance.source)
        utterance = replace(utterance, id=name, source=source)
        item = replace(utterance.item or Item(name, source), id=name)
        processed = utterance.outputs or utterance.scores or utterance.simulation
        with_audio = bool(processed or not utterance.survey) if self.audio is None else self.audio
        if with_audio:
            utterance = LoadOnDemand()(utterance)
        failure: Failure | None = utterance.failure
        if not failure:
            try:
                with enter_stage(Write.stage):
                    return self._build_rows(utterance, item, with_audio)
            except StageError as error:
                failure = make_failure(utterance, error.stage, str(error))
        return StagedRows(item, Marker(failures=[replace(failure, id=name)]))

    def _build_rows(self, utterance: Utterance, item: Item, with_audio: bool) -> StagedRows:
        utterance = _prepare_audio(utterance) if with_audio else replace(utterance, outputs={})
        if not (schemas := self._choose_schemas(utterance)):
            raise InputError("it has no audio, scores or survey to write")
        if self.records_method_settings or len(utterance.outputs | utterance.scores) > 1:
            schemas = {name: add_method_settings(schema) for name, schema in schemas.items()}
        header = utterance.header or AudioHeader(1, "", None)  # if so, no audio is written
        timings = {INPUT_METHOD: Timing(0.0, 0.0)} | utterance.timings
        utterance = replace(utterance, header=header, timings=timings)
        write = Write(self.dataset, schemas, sample_rate=self.sample_rate)
        rows = replace(write, row_settings=self.method_settings).build_rows(utterance)
        notes = {rows.id: rows.note} if rows.note else {}
        marker = Marker({rows.id: rows.seconds}, [], [rows.id] * rows.turned_down, notes=notes)
        conditions = utterance.simulation.conditions if utterance.simulation else {}
        columns = {
            str(name): make_cell(value, find_declared(str(name), self.column_types))
            for name, value in utterance.columns.items()
            if name not in conditions
        }
        return StagedRows(item, marker, rows.tables, pa.table(columns))

    def _choose_schemas(self, utterance: Utterance) -> dict[str, pa.Schema]:
        simulation, schemas = utterance.simulation, {}
        if utterance.scores:
            schema = make_scores_table_schema(self.scorers["scores"], conditions=bool(simulation))
            schemas["scores"] = _add_other_columns(schema, list(utterance.scores.values()))
        if utterance.outputs:
            has_reference = utterance.reference is not None
            schemas["audio"] = make_audio_schema(
                reference=has_reference, conditions=bool(simulation)
            )
        if utterance.survey:
            schema = make_survey_table_schema(self.scorers["survey"])
            schemas["survey"] = _add_other_columns(schema, [utterance.survey])
        if simulation and self.keep_rirs:
            full = simulation.response.full
            schemas["rirs"] = make_rirs_schema(1 if full.ndim == 1 else full.shape[1])
        return schemas


def _prepare_audio(utterance: Utterance) -> Utterance:
    """Put all the audio to write in `outputs`, as floats, with a header that describes it.

    The input is among it if it exists nowhere else, or was scored, or there is nothing else.
    """
    outputs = utterance.outputs
    if utterance.audio is not None and (utterance.simulation or utterance.scores or not outputs):
        outputs = {INPUT_METHOD: utterance.audio} | outputs
    if not outputs:
        return utterance
    outputs = {str(method): _to_frames(audio) for method, audio in outputs.items()}
    reference = None if utterance.reference is None else _to_frames(utterance.reference)
    channels = {x.shape[1] for x in (*outputs.values(), reference) if x is not None}
    if len(channels) > 1:
        raise InputError(f"its audio, outputs and reference differ in channels: {sorted(channels)}")
    rate = check_rate(utterance.sample_rate)
    header = utterance.header or AudioHeader(0, "PCM_24", None)
    header = replace(
        header, channels=channels.pop(), seconds=len(next(iter(outputs.values()))) / rate
    )
    return replace(utterance, outputs=outputs, reference=reference, header=header, sample_rate=rate)


def _to_frames(audio: Any) -> Samples:
    if not (samples := as_float(audio)).size:
        raise InputError("it holds no samples")
    return samples[:, None] if samples.ndim == 1 else samples


def _add_other_columns(schema: pa.Schema, rows: list[dict[str, Any]]) -> pa.Schema:
    """Add the scores that a user has put beside ours."""
    ours = set(schema.names)
    others = ColumnTypes({name: row[name] for name in row if name not in ours} for row in rows)
    return pa.schema([*schema, *others.types.items()])
