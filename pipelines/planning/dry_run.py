"""`--dry-run`: what a job would do, and about what that would take. Nothing is written."""

from __future__ import annotations

import contextlib
import tempfile
import time
from dataclasses import dataclass, replace

import numpy as np

from kpfcp_core.errors import InputError
from pipelines.planning import Inputs, Plan
from pipelines.planning.inputs import Numbers
from pipelines.planning.summary import format_duration
from schemas.records import Failure, Item
from transforms import storage
from transforms.chain import Chain
from transforms.steps.load import open_item
from transforms.storage import copies
from transforms.storage.dataset import Dataset

_HEADERS = 64
_HEADER_BUDGET_S = 30
_TRIALS = 3
_TRIAL_S = 20.0
_UNITS = [(1e12, "TB"), (1e9, "GB"), (1e6, "MB"), (1e3, "kB")]


@dataclass(frozen=True)
class _Sampled:
    item: Item
    seconds: float


def format_plan(plan: Plan, inputs: Inputs, chain: Chain) -> str:
    summary, due = plan.summary, np.flatnonzero(plan.due)
    lines = [
        f"Dry run: nothing is written to {summary.url}",
        f"Inputs: {summary.inputs}",
        f"Already done: {summary.done_before} ({format_duration(summary.seconds)})",
    ]
    if summary.failed:
        lines.append(f"Failed before, and not to be tried again: {summary.failed}")
    if summary.out_of_reach:
        lines.append(f"Missing or unreachable, whose rows are kept: {summary.out_of_reach}")
    if deleted := summary.remade + summary.lost:
        lines.append(f"Done before, but their output was deleted: {deleted}")
    lines += summary.describe_unnamed(dry_run=True) + summary.describe_remarks()
    if not len(due):
        return "\n".join([*lines, "To do: 0 (0 hours of audio, 0 core-hours, no more storage)"])

    with copies.keeping():
        seconds, sample = _seconds(inputs, due)
        rates = _trial(chain, sample[:_TRIALS])
    shards = f"{len(plan.pending)} shard{'s' * (len(plan.pending) != 1)}"
    lines.append(f"To do: {len(due)}, in {shards} (about {_figure(seconds / 3600)} hours of audio)")
    if rates is None:
        return "\n".join([*lines, "No estimate of core-hours or storage: every input tried failed"])
    core_s, size = (rate * seconds for rate in rates)
    unit, name = next((x for x in _UNITS if size >= x[0]), _UNITS[-1])
    lines.append(f"Estimated work: {_figure(core_s / 3600)} core-hours, on cores like this one")
    lines.append(f"Estimated storage: {_figure(size / unit)} {name}")
    return "\n".join(lines)


def _seconds(inputs: Inputs, due: Numbers) -> tuple[float, list[_Sampled]]:
    """A list's durations where it has them; for the rest, sizes scaled by a sample of headers."""
    stated = inputs.durations_s[due]
    unstated = due[np.isnan(stated)]
    seconds = float(np.nansum(stated, dtype=np.float64))
    opened = _open_headers([inputs.item(number) for number in _pick(inputs, unstated)])
    if opened and len(unstated) < _HEADERS:  # any others will fail
        seconds += sum(x.seconds for x in opened)
    else:
        scale = np.mean([x.seconds / x.item.cost_s for x in opened] or [1])
        seconds += scale * inputs.costs_s[unstated].sum()
    others = [inputs.item(number) for number in _pick(inputs, due)[:_TRIALS]]
    return seconds, [_Sampled(x, x.duration_s) for x in others if x.duration_s] + opened


def _pick(inputs: Inputs, numbers: Numbers) -> Numbers:
    """All, if they are few; otherwise a sample in which each has a chance by its size."""
    if len(numbers) >= _HEADERS:
        ends_s = np.cumsum(inputs.costs_s[numbers])
        numbers = numbers[ends_s.searchsorted((np.arange(_HEADERS) + 0.5) * ends_s[-1] / _HEADERS)]
    return np.random.default_rng(0).permutation(numbers)


def _open_headers(items: list[Item]) -> list[_Sampled]:
    """Some formats must be fetched or decoded whole, so a sample may be cut short."""
    opened: list[_Sampled] = []
    deadline = time.monotonic() + _HEADER_BUDGET_S
    for item in items:
        if len(items) == _HEADERS and opened and time.monotonic() > deadline:
            break
        from_start = replace(item, start_s=item.start_s or 0.0)  # a segment is read by ranges
        unreadable = contextlib.suppress(InputError, storage.AccessRefusedError)
        with unreadable, open_item(from_start, None) as clip:
            opened.append(_Sampled(item, clip.seconds or item.cost_s))
    return opened


def _trial(chain: Chain, sample: list[_Sampled]) -> tuple[float, float] | None:
    """Core-seconds and bytes for a second of audio, from running the job on a few inputs."""
    seconds = core_s = size = 0.0
    for index, sampled in enumerate(sample):
        item = sampled.item
        if sampled.seconds > _TRIAL_S:
            item = replace(item, duration_s=_TRIAL_S)
        with tempfile.TemporaryDirectory(prefix="kpfcp-") as folder:
            aside = replace(chain, write=replace(chain.write, dataset=Dataset(folder)))
            try:
                if not index:  # once for nothing, to load the libraries
                    aside.process(replace(item, duration_s=min(sampled.seconds, 1.0)))
                start = time.process_time()
                rows = aside.process(item)
            except storage.AccessRefusedError:
                continue
            if not isinstance(rows, Failure):
                core_s += time.process_time() - start
                seconds += rows.seconds
                size += sum(table.nbytes for table in rows.tables.values())
                size += sum(entry.size for entry in storage.walk(folder))
    return (core_s / seconds, size / seconds) if seconds else None


def _figure(value: float) -> str:
    """Three digits, with no exponent."""
    return np.format_float_positional(float(f"{value:.3g}"), trim="-")
