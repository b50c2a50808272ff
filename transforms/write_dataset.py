"""`WriteDataset` writes a pipeline's utterances as the dataset that a command would."""

import importlib.metadata
import os
import uuid
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any

import apache_beam as beam
from apache_beam.typehints import KV

from kpfcp_core.checks import check_count, check_rate
from kpfcp_core.errors import InputError
from kpfcp_core.metrics import find_table_scorers
from schemas.run import Run
from transforms import storage
from transforms.dofns import UtteranceFn
from transforms.output.row_builder import RowBuilder
from transforms.output.staged_output import WRITER, Bucket, Receipt, StagedOutput
from transforms.output.table_types import TableTypes, check_fit
from transforms.ptransforms import Dereverberate, Score, Simulate, Survey
from transforms.read_corpus import ReadCorpus
from transforms.storage.dataset import Dataset
from transforms.storage.locations import require_clients
from transforms.storage.naming import NameAllocator
from transforms.storage.overlap import is_same_file, refuse_overlap
from transforms.upstream import Path, RecordedTransform, find_upstream
from transforms.utterance import Utterance

_JOBS = {Score: "evaluate", Dereverberate: "dereverb", Simulate: "simulate", Survey: "survey"}
"""A dataset is of the job that goes with the first of these that its pipeline has."""


@beam.typehints.with_input_types(Utterance)
@beam.typehints.with_output_types(str)
class WriteDataset(beam.PTransform):
    """This transform writes a dataset, failures included, to a folder or a URL.

    Its tables follow from what the utterances hold. Running it again replaces the rows of the same
    ids, and keeps the others. Its one output is the URL, once the dataset is complete.

    Args:
        audio: whether to write audio. By default it is, unless the utterances were only surveyed.
        sample_rate: the rate to write, if not each utterance's own.
        shards: the most files in a table, for each split.
        overwrite: remove the dataset that the folder holds, once all the new rows are computed.
    """

    def __init__(
        self,
        output: Path,
        *,
        audio: bool | None = None,
        sample_rate: int | None = None,
        shards: int = 64,
        overwrite: bool = False,
    ) -> None:
        super().__init__()
        if not os.fspath(output):
            raise InputError("the output's name is empty")
        self._dataset = Dataset(storage.normalise(os.fspath(output)))
        require_clients([self._dataset.url])
        self._audio, self._overwrite = audio, overwrite
        self._sample_rate = None if sample_rate is None else check_rate(sample_rate)
        self._shards = check_count("shards", shards)

    def expand(self, utterances: beam.PCollection) -> beam.PCollection:
        upstream = find_upstream(utterances, RecordedTransform)
        output = self._describe_output(upstream)
        self._refuse_inputs(upstream, output)
        output.check_folder()
        # The graph stays one chain with one leaf and no side input, as Dask's runner needs.
        receipts = (
            utterances
            | "One window" >> beam.WindowInto(beam.window.GlobalWindows())
            | "Stage" >> beam.ParDo(_StageFn(output)).with_output_types(KV[int, Any])
        )
        start = beam.Create([(0, TableTypes())]).with_output_types(KV[int, Any])
        return (
            (receipts, utterances.pipeline | "Even if empty" >> start)
            | "Join" >> beam.Flatten()
            | "Gather receipts" >> beam.GroupByKey()
            | "Plan" >> beam.FlatMap(_plan, output).with_output_types(KV[int, Any])
            | "Spread" >> beam.GroupByKey()
            | "Write" >> beam.Map(_write, output).with_output_types(KV[int, int])
            | "Gather counts" >> beam.GroupByKey()
            | "Finish" >> beam.Map(_finish, output).with_output_types(str)
        )

    def _describe_output(self, upstream: list[RecordedTransform]) -> StagedOutput:
        corpora = [x for x in upstream if isinstance(x, ReadCorpus)]
        method_sets = [x.methods for x in upstream if isinstance(x, Dereverberate)]
        scorers = {table: find_table_scorers(table) for table in ("scores", "survey")}
        settings = _merge_settings(x.get_settings() for x in upstream) | WRITER
        settings |= {"scorers": {table: list(names) for table, names in scorers.items()}}
        settings |= {
            "audio": self._audio,
            "written_rate": self._sample_rate,
            "shards": self._shards,
        }
        run = Run(
            job=next((_JOBS[x] for x in _JOBS if any(isinstance(y, x) for y in upstream)), "copy"),
            settings=settings,
            weights_sha256=method_sets[0].digest if method_sets else None,
            columns={},
            package_version=importlib.metadata.version("kpfcp"),
            layout_columns=sorted({name for x in corpora for name in x.layout_columns}),
        )
        recorded = (replace(x, settings_in_rows=True).row_settings for x in method_sets)
        builder = RowBuilder(
            self._dataset,
            self._audio,
            self._sample_rate,
            keep_rirs=any(x.keeps_rirs for x in upstream if isinstance(x, Simulate)),
            scorers=scorers,
            column_types={name: x.columns[name] for x in corpora for name in x.columns},
            method_settings={name: x[name] for x in recorded for name in x},
            records_method_settings=any(x.settings_in_rows for x in method_sets),
        )
        features = {name: x.features[name] for x in corpora for name in x.features}
        return StagedOutput(builder, run, features, self._overwrite, self._shards, uuid.uuid4().hex)

    def _refuse_inputs(self, upstream: list[RecordedTransform], output: StagedOutput) -> None:
        url, owned = self._dataset.url, output.find_owned_files()
        for transform in upstream:
            for argument in transform.arguments if isinstance(transform, ReadCorpus) else ():
                if is_same_file(argument, url):
                    raise InputError(
                        f"the output {url} is the input {argument}: "
                        "name another folder, even one inside it"
                    )
            refuse_overlap(transform.list_inputs(), owned)


class _StageFn(UtteranceFn):
    """Stages each utterance. It passes on their types only when those add to the bundle's."""

    def __init__(self, output: StagedOutput) -> None:
        self._output = output

    def setup(self) -> None:
        self._owned = self._output.find_owned_files()
        self._stored = self._output.read_stored_schemas()

    def start_bundle(self) -> None:
        super().start_bundle()
        self._types = TableTypes()

    def process(self, utterance: Utterance) -> Iterator[tuple[int, Any]]:
        refuse_overlap(_list_files(utterance), self._owned)
        receipt, types = self._output.stage(utterance)
        yield 0, receipt
        if (merged := self._types.merge(types)) != self._types:
            self._types = merged
            # The plan checks this too, but only after all the work.
            check_fit(merged.make_schemas({})[0], self._stored, self._output.dataset.url)
            yield 0, types


def _list_files(utterance: Utterance) -> list[str]:
    if utterance.item:
        return utterance.item.files
    source = str(utterance.source)
    return [source if "://" in source else os.path.abspath(source)] if source else []


def _plan(
    group: tuple[int, Iterable[Receipt | TableTypes]], output: StagedOutput
) -> list[tuple[int, Bucket]]:
    return [(bucket.number, bucket) for bucket in output.plan(group[1])]


def _write(group: tuple[int, Iterable[Bucket]], output: StagedOutput) -> tuple[int, int]:
    return 0, output.write_bucket(next(iter(group[1])))


def _finish(group: tuple[int, Iterable[int]], output: StagedOutput) -> str:
    return output.finish(group[1])


def _merge_settings(each: Iterable[dict[str, Any]]) -> dict[str, Any]:
    """Join the transforms' settings. A name that comes with another value gains `~2`."""
    merged: dict[str, Any] = {}
    names = NameAllocator()
    for settings in each:
        for name, value in settings.items():
            if name not in merged or merged[name] != value:
                merged[names.claim(name)] = value
    return merged
