"""A job from start to summary."""

from __future__ import annotations

import importlib.metadata
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import click
import pyarrow as pa

from pipelines.launch import Launch
from pipelines.running import output, planning
from pipelines.running.runners import Runner
from pipelines.running.summary import Summary
from pipelines.running.supervisor import dry_run, supervise
from schemas.records import Item
from schemas.run import Run
from schemas.tables import with_columns
from transforms.chain import Chain
from transforms.corpora.found import Found
from transforms.steps.dereverb import Estimate, Filter
from transforms.steps.load import Load
from transforms.steps.write import Write
from transforms.storage.dataset import Dataset
from transforms.utterance import Step


@dataclass(frozen=True)
class Job:
    name: str
    found: Found
    load: Load
    steps: tuple[Step, ...]
    schemas: dict[str, pa.Schema]
    """The job's tables, without the input's own columns."""
    settings: dict[str, Any]
    weights_sha256: str | None = None
    container: str = "parquet"
    sample_rate: int | None = None
    side_inputs: tuple[Item, ...] = ()
    """Other files that workers read."""

    def run(self, launch: Launch) -> Summary | None:
        """Do whatever is not done yet. A dry run has no summary."""
        dataset, runner = Dataset(output.url_of(launch)), Runner.parse(launch)
        reads = [url for item in (*self.found.items, *self.side_inputs) for url in item.files]
        output.check_apart(dataset, reads)
        runner.check_reach([dataset.url, *reads])
        if runner.dry:
            dry_run(runner, self._chain(dataset), planning.shard_names(self.found.items, launch))
            return None
        with output.lock(dataset):
            runner.check_workers([dataset.url, *reads])  # once the folder exists, and is unchanged
            job = self if launch.overwrite else self._continuing(dataset)
            output.claim(dataset, job._run(), launch.overwrite)
            plan = planning.plan(dataset, self.found.items, launch, self.container)
            supervise(runner, job._chain(dataset), plan)
            return replace(plan.summarise(dataset), passed_over=self.found.passed_over)

    def _continuing(self, dataset: Dataset) -> Job:
        """A dataset keeps the shipped weights that it began with, though newer ones are shipped."""
        methods = next((step.methods for step in self.steps if isinstance(step, Estimate)), None)
        if not methods or not (earlier := dataset.run()):
            return self
        methods = methods.continuing(earlier.weights_sha256)
        if methods.digest == self.weights_sha256:
            return self
        click.echo(
            f"{dataset.url} was begun with an older release's weights, and keeps them. "
            "For the current ones, choose another folder or use --overwrite.",
            err=True,
        )
        steps = (
            replace(step, methods=methods) if isinstance(step, Estimate | Filter) else step
            for step in self.steps
        )
        return replace(self, steps=tuple(steps), weights_sha256=methods.digest)

    def _run(self) -> Run:
        columns = {name: str(kind) for name, kind in self.found.columns.items()}
        version = importlib.metadata.version("kpfcp")
        return Run(self.name, self.settings, self.weights_sha256, columns, version)

    def _chain(self, dataset: Dataset) -> Chain:
        names = _free_names(self.found.columns, self.schemas.values())
        own = [pa.field(new, self.found.columns[old]) for new, old in names.items()]
        schemas = {name: with_columns(name, schema, own) for name, schema in self.schemas.items()}
        write = Write(dataset, schemas, self.container, self.sample_rate, names)
        return Chain(self.load, self.steps, write)


def _free_names(columns: Iterable[str], schemas: Iterable[pa.Schema]) -> dict[str, str]:
    """A user's column that has one of our names gains the prefix `input_`."""
    taken, names = {name for schema in schemas for name in schema.names}, {}
    for old in columns:
        new = old
        while new.lower() in taken:
            new = f"input_{new}"
        taken.add(new.lower())
        names[new] = old
    return names
