"""Runs a job: reads its inputs, claims the output, plans the shards, and has them done."""

from __future__ import annotations

import contextlib
import functools
import gc
import importlib.metadata
import itertools
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import click
import pyarrow as pa

from pipelines.executors.executor import Executor
from pipelines.executors.registry import choose_executor
from pipelines.executors.supervisor import supervise
from pipelines.job_options import JobOptions
from pipelines.planning import InputTable, JobOutputs, Plan, make_plan, output_folder
from pipelines.planning.dry_run import format_plan, print_files
from pipelines.planning.job_urls import JobUrls
from pipelines.planning.next_steps import format_next_steps
from pipelines.planning.saved_plan import save_plan
from pipelines.planning.scan import print_notes
from pipelines.planning.summary import Summary, escape_for_terminal
from pipelines.planning.weight_copies import WEIGHTS_COPY, choose_weights, write_copies
from pipelines.progress import status_line
from schemas.records import Item
from schemas.run import Run
from schemas.tables import add_method_settings, make_table_schemas
from transforms.chain import Chain
from transforms.corpora.discovery.input_set import InputSet
from transforms.corpora.discovery.ledger_report import LedgerReport
from transforms.corpora.export.dataset_card import expire_card, write_card
from transforms.corpora.export.folder_copy import FolderCopy
from transforms.output import ownership
from transforms.steps.dereverb import Analyse, Enhance
from transforms.steps.load import Load
from transforms.steps.method_set import MethodSet
from transforms.steps.write import Write
from transforms.storage import StorageError, last_modified
from transforms.storage.audio_files import AudioFiles
from transforms.storage.dataset import Dataset
from transforms.utterance import Step

_INPUT_BATCH = 4096
"""Inputs are read this many at a time. A job with fewer shows no progress while it plans."""
_LONG_JOB_S = 3600
"""A job is long if it has more than so many seconds of audio to do."""


@dataclass(frozen=True)
class Job:
    """The inputs, steps and tables of one command. `settings` are recorded in `_run.json`."""

    name: str
    input_set: InputSet
    load: Load
    steps: tuple[Step, ...]
    schemas: dict[str, pa.Schema]
    """These are the job's tables, without the input's own columns."""
    settings: dict[str, Any]
    weights_sha256: str | None = None
    container: str = "parquet"
    sample_rate: int | None = None
    loudness_lufs: float | None = field(default=None, kw_only=True)
    side_inputs: tuple[Item, ...] = ()
    """Workers also read these files."""
    folder_copy: FolderCopy | None = None
    """The output is to be a copy of this folder."""
    weight_copies: dict[str, bytes] = field(default_factory=dict, repr=False)
    """The dataset keeps these files, besides the methods' weights."""
    column_names: dict[str, str | None] = field(default_factory=dict)
    """These columns of the input get other names in the output, or with None are left out."""

    def run(self, options: JobOptions) -> Summary | None:
        """Do whatever is not done yet. A dry run has no summary, and nor has a plan alone."""
        dataset = Dataset(output_folder.get_output_url(options))
        executor = choose_executor(options)
        job_urls = JobUrls(dataset, options, self._audio_files, offline=executor.is_dry_run())
        job_urls.add_other_inputs(self.side_inputs, self.input_set.opened, self.folder_copy)
        printed = set(self.input_set.notes)
        with self._read_inputs(job_urls) as inputs:
            print_notes(self.input_set, skip=printed)  # some show only as the rows are read
            dates = last_modified.set_current_dates(None)
            executor.check_urls(job_urls.urls)
            if executor.is_dry_run():  # offline, so the output is not even looked at
                plan = self._plan(dataset, inputs, replace(options, dry_run=True), [])
                costs = {shard: work.cost_s for shard, work in plan.pending.items()}
                executor.run(self._build_chain(dataset), costs, lambda: False)
                return None
            if options.dry_run:
                job = self if options.overwrite else self._resume_from(dataset)
                ownership.check(dataset, job._build_record(), options.overwrite)
                old_shards = [] if options.overwrite else dataset.list_shards()
                plan = self._plan(dataset, inputs, options, old_shards)
                self._account_for_files(plan)
                print_files(self.input_set.ledger)
                click.echo(format_plan(plan, inputs, job._build_chain(dataset)))
                return None
            with ownership.lock(dataset):
                executor.check_workers(job_urls.urls)  # once the folder exists, and is unchanged
                job = self if options.overwrite else self._resume_from(dataset)
                ownership.claim(dataset, job._build_record(), options.overwrite)
                job._copy_weights(dataset)
                if dates:  # before any stamp that relies on them is stored
                    dates.save(
                        lambda x: dataset.write(f"{dataset.url}/{last_modified.RECORD_PATH}", x)
                    )
                plan = self._plan(dataset, inputs, options, dataset.list_shards())
                warnings = self._account_for_files(plan)
                if warnings and not options.plan_only and _is_long(plan):
                    click.echo("\n".join(warnings), err=True)
                inputs.close()  # the job may run for days
                if self.folder_copy and (warning := self.folder_copy.copy_others(dataset)):
                    click.echo(escape_for_terminal(f"Warning: {warning}"), err=True)
                if options.plan_only:
                    saved = save_plan(job._build_chain(dataset), plan, job_urls.urls[1:])
                    write_card(dataset)  # --prune may have removed rows
                    click.echo(format_next_steps(plan, saved, overwrote=options.overwrite))
                    return None
                run_shards(executor, job._build_chain(dataset), plan)
                return plan.summarise(dataset)

    def _account_for_files(self, plan: Plan) -> list[str]:
        """Have the plan's summary tell of the files that were not read, and return its warnings."""
        report = LedgerReport(self.input_set.ledger)
        warnings = list(map(escape_for_terminal, report.format_warnings()))
        plan.summary.passed_over = report.left_out_count
        plan.summary.file_lines = report.format_counts() + warnings
        return warnings

    def _read_inputs(self, job_urls: JobUrls) -> InputTable:
        def read_batches() -> Iterator[list[Item]]:
            count, items = 0, self.input_set.stream()
            with status_line("Planning") as show:
                while batch := list(itertools.islice(items, _INPUT_BATCH)):
                    job_urls.add(batch)
                    if (count := count + len(batch)) >= _INPUT_BATCH:
                        show(f"{count:,} inputs are read")
                    yield batch

        with _collect_garbage_rarely():
            return InputTable(read_batches(), as_files=self.container != "parquet")

    @property
    def _methods(self) -> MethodSet | None:
        return next((step.methods for step in self.steps if isinstance(step, Analyse)), None)

    @property
    def _audio_files(self) -> AudioFiles:
        return AudioFiles(self.container, self._methods.names if self._methods else ())

    def _copy_weights(self, dataset: Dataset) -> None:
        copy = {WEIGHTS_COPY: self._methods.parsed_weights.to_copy()} if self._methods else {}
        write_copies(dataset, self.weight_copies | copy)

    def _resume_from(self, dataset: Dataset) -> Job:
        """Return this job with the drying settings and weights that the dataset began with."""
        if not (methods := self._methods) or not (previous_run := dataset.read_run()):
            return self
        weights = choose_weights(dataset, previous_run, methods.parsed_weights)
        if weights.digest != methods.digest:
            click.echo(
                f"{dataset.url} was begun with an older release's weights, and keeps them. "
                "For the current ones, choose another folder or use --overwrite.",
                err=True,
            )
        own_settings = {
            k: x for k, x in self.settings.items() if k not in methods.recorded_settings
        }
        methods = methods.resume_from(previous_run, weights)
        steps = (
            replace(step, methods=methods) if isinstance(step, Analyse | Enhance) else step
            for step in self.steps
        )
        settings = own_settings | methods.recorded_settings
        return replace(self, steps=tuple(steps), settings=settings, weights_sha256=methods.digest)

    def _build_record(self) -> Run:
        columns = {name: str(kind) for name, kind in self.input_set.columns.items()}
        version = importlib.metadata.version("kpfcp")
        run = Run(self.name, self.settings, self.weights_sha256, columns, version)
        return replace(run, layout_columns=sorted(self.input_set.layout_columns))

    def _build_chain(self, dataset: Dataset) -> Chain:
        row_settings = self._methods.row_settings if self._methods else {}
        own = {k: add_method_settings(x) if row_settings else x for k, x in self.schemas.items()}
        schemas, names = make_table_schemas(
            own, self.input_set.columns, self.input_set.features, self.column_names
        )
        write = Write(dataset, schemas, self.container, self.sample_rate, names)
        write = replace(write, row_settings=row_settings, loudness_lufs=self.loudness_lufs)
        return Chain(self.load, self.steps, write)

    def _plan(
        self, dataset: Dataset, inputs: InputTable, options: JobOptions, old_shards: list[str]
    ) -> Plan:
        outputs = JobOutputs(dataset, tuple(self.schemas), self._audio_files)
        plan = functools.partial(make_plan, outputs=outputs, arguments=self.input_set.arguments)
        if len(inputs) + len(old_shards) < _INPUT_BATCH:
            return plan(dataset, inputs, options, old_shards)
        with status_line("Planning") as show, _collect_garbage_rarely():
            return plan(dataset, inputs, options, old_shards, show)


def _is_long(plan: Plan) -> bool:
    """Tell whether the user should hear of a mistake now, and not only in the summary."""
    return sum(work.cost_s for work in plan.pending.values()) > _LONG_JOB_S


def run_shards(executor: Executor, chain: Chain, plan: Plan) -> None:
    """Do the pending shards. However that ends, keep Hugging Face from serving cached rows."""
    dataset = chain.write.dataset
    if plan.pending:
        expire_card(dataset)
    try:
        supervise(executor, chain, plan)
    except BaseException:
        with contextlib.suppress(StorageError, OSError):  # the first error is the one to report
            write_card(dataset)
        raise
    write_card(dataset)


@contextlib.contextmanager
def _collect_garbage_rarely() -> Iterator[None]:
    """Keep Python from searching every batch for cycles, in a fifth of the planning's time."""
    thresholds = gc.get_threshold()
    gc.set_threshold(500_000)
    try:
        yield
    finally:
        gc.set_threshold(*thresholds)
