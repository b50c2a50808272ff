"""`--dry-run` says what a job would do, and estimates its time and storage. It writes nothing."""

import contextlib
import tempfile
import time
from dataclasses import dataclass, replace

import click
import numpy as np

from kpfcp_core.errors import InputError
from pipelines.planning import InputTable, Plan
from pipelines.planning.hash_index import IntArray
from pipelines.planning.summary import escape_for_terminal, format_count, format_duration
from schemas.records import Failure, Item
from transforms import storage
from transforms.chain import Chain
from transforms.corpora.discovery.input_set import split_into_batches
from transforms.corpora.discovery.ledger import Ledger
from transforms.corpora.discovery.ledger_report import format_entries
from transforms.steps.load import open_item
from transforms.storage import file_cache
from transforms.storage.dataset import Dataset

_SAMPLE_SIZE = 64
_SAMPLE_TIMEOUT_S = 30
_TRIALS = 3
_TRIAL_S = 20.0
_UNITS = [(1e12, "TB"), (1e9, "GB"), (1e6, "MB"), (1e3, "kB")]


@dataclass(frozen=True)
class _SampledInput:
    item: Item
    seconds: float


def print_files(ledger: Ledger) -> None:
    """List every file under the inputs, with what becomes of it."""
    click.echo("Files:")
    for lines in split_into_batches(format_entries(ledger)):
        click.echo("\n".join(map(escape_for_terminal, lines)))


def format_plan(plan: Plan, inputs: InputTable, chain: Chain) -> str:
    """Format a dry run's report, which takes a trial of `chain` on a few inputs."""
    summary, due = plan.summary, np.flatnonzero(plan.due)
    lines = [
        f"Dry run: nothing is written to {summary.url}",
        f"Inputs: {summary.inputs}",
        f"Already done: {summary.done_before} ({format_duration(summary.seconds)})",
    ]
    if summary.failed:
        lines.append(f"Failed before, and not to be tried again: {summary.failed}")
    if summary.unreachable:
        lines.append(f"Missing or unreachable, whose rows are kept: {summary.unreachable}")
    if deleted := summary.remade + summary.lost:
        lines.append(f"Done before, but their output was deleted: {deleted}")
    lines += summary.file_lines
    lines += summary.format_unnamed_rows(dry_run=True) + summary.format_remarks()
    if not len(due):
        return "\n".join([*lines, "To do: 0 (0 hours of audio, 0 core-hours, no more storage)"])

    with file_cache.enable_cache():
        seconds, sample = _estimate_seconds(inputs, due)
        rates = _measure_cost(chain, sample[:_TRIALS])
    shards = format_count(len(plan.pending), "shard")
    lines.append(
        f"To do: {len(due)}, in {shards} (about {_format_number(seconds / 3600)} hours of audio)"
    )
    if rates is None:
        return "\n".join([*lines, "No estimate of core-hours or storage: every input tried failed"])
    core_s, size = (rate * seconds for rate in rates)
    unit, name = next((x for x in _UNITS if size >= x[0]), _UNITS[-1])
    lines.append(
        f"Estimated work: {_format_number(core_s / 3600)} core-hours, on cores like this one"
    )
    lines.append(f"Estimated storage: {_format_number(size / unit)} {name}")
    return "\n".join(lines)


def _estimate_seconds(inputs: InputTable, due: IntArray) -> tuple[float, list[_SampledInput]]:
    """Estimate the seconds of audio that are due, and return a sample of those inputs too.

    Where no manifest gives a duration, the file's size is scaled by a sample of headers.
    """
    stated = inputs.durations_s[due]
    unstated = due[np.isnan(stated)]
    seconds = float(np.nansum(stated, dtype=np.float64))
    sample = _read_durations(
        [inputs.read_item(number) for number in _draw_sample(inputs, unstated)]
    )
    if sample and len(unstated) < _SAMPLE_SIZE:  # any others will fail
        seconds += sum(x.seconds for x in sample)
    else:
        scale = np.mean([x.seconds / x.item.cost_s for x in sample] or [1])
        seconds += scale * inputs.costs_s[unstated].sum()
    candidates = [inputs.read_item(number) for number in _draw_sample(inputs, due)[:_TRIALS]]
    return seconds, [_SampledInput(x, x.duration_s) for x in candidates if x.duration_s] + sample


def _draw_sample(inputs: InputTable, numbers: IntArray) -> IntArray:
    """Return all of a few inputs, or a sample of many that is weighted by size."""
    if len(numbers) >= _SAMPLE_SIZE:
        ends_s = np.cumsum(inputs.costs_s[numbers])
        numbers = numbers[
            ends_s.searchsorted((np.arange(_SAMPLE_SIZE) + 0.5) * ends_s[-1] / _SAMPLE_SIZE)
        ]
    return np.random.default_rng(0).permutation(numbers)


def _read_durations(items: list[Item]) -> list[_SampledInput]:
    """Read durations within a time limit, since some formats must be fetched or decoded whole."""
    sample: list[_SampledInput] = []
    deadline = time.monotonic() + _SAMPLE_TIMEOUT_S
    for item in items:
        if len(items) == _SAMPLE_SIZE and sample and time.monotonic() > deadline:
            break
        from_start = replace(item, start_s=item.start_s or 0.0)  # a segment is read by ranges
        unreadable = contextlib.suppress(InputError, storage.AccessRefusedError)
        with unreadable, open_item(from_start, None) as clip:
            sample.append(_SampledInput(item, clip.seconds or item.cost_s))
    return sample


def _measure_cost(chain: Chain, sample: list[_SampledInput]) -> tuple[float, float] | None:
    """Run the job on a few inputs, and return the core-seconds and bytes per second of audio."""
    seconds = core_s = size = 0.0
    for index, sampled in enumerate(sample):
        item = sampled.item
        if sampled.seconds > _TRIAL_S:
            item = replace(item, duration_s=_TRIAL_S)
        with tempfile.TemporaryDirectory(prefix="kpfcp-") as folder:
            trial = replace(chain, write=replace(chain.write, dataset=Dataset(folder)))
            try:
                if not index:  # a warm-up loads the libraries
                    trial.process(replace(item, duration_s=min(sampled.seconds, 1.0)))
                start = time.process_time()
                rows = trial.process(item)
            except storage.AccessRefusedError:
                continue
            if not isinstance(rows, Failure):
                core_s += time.process_time() - start
                seconds += rows.seconds
                size += sum(table.nbytes for _, table in rows.take_tables())
                size += sum(entry.size for entry in storage.walk(folder))
    return (core_s / seconds, size / seconds) if seconds else None


def _format_number(value: float) -> str:
    """Format a number to three significant digits, with no exponent."""
    return np.format_float_positional(float(f"{value:.3g}"), trim="-")
