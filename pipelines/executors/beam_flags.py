"""Checks what follows `--`. Beam drops a flag that it does not know, and runs the job anyway."""

import difflib
from collections.abc import Iterable

import click

from kpfcp_core.errors import InputError
from pipelines.executors import beam_internals
from pipelines.executors.executor import Executor, normalise_runner

_OURS = ("dry-run", "workers", "overwrite", "retry-failed", "shard-minutes", "shared-filesystem")
_RUNNER_BY_FLAG = {
    "dask_client_address": "DaskRunner",
    "dask_scheduler_file": "DaskRunner",
    "job_endpoint": "PortableRunner",
    "flink_master": "PyFlinkRunner",
}
_TYPO_SIMILARITY = 0.85


def check_flags(executor: Executor, our_runners: Iterable[str]) -> None:
    """Refuse flags and runners that neither Beam nor we know, and flags that would be ignored."""
    _check_spelling(executor)
    if runner := executor.get_flag("runner"):
        names = {*beam_internals.list_runners(), *our_runners}
        if "." not in runner and normalise_runner(runner) not in map(normalise_runner, names):
            raise InputError(f"Beam has no runner {runner}{_suggest(runner, names)}")
    elif flag := next(filter(executor.get_flag, _RUNNER_BY_FLAG), None):
        raise InputError(f"--{flag} needs --runner={_RUNNER_BY_FLAG[flag]}")
    if executor.get_flag("dry_run").lower() not in ("", "false") and not executor.is_dry_run():
        raise InputError("only Dataflow heeds Beam's --dry_run: put --dry-run before the `--`")


def _check_spelling(executor: Executor) -> None:
    """Refuse unknown flags. A job server has its own, so with one, only refuse near misses."""
    names, unknown_words = beam_internals.parse_flags(executor.options.beam_args)
    expects_value = False
    for word in unknown_words:
        if expects_value and not word.startswith("-"):
            expects_value = False
            continue
        name = word.partition("=")[0]
        if name.removeprefix("--") in _OURS:
            raise InputError(f"{name} is kpfcp's own flag: put it before the `--`")
        flag = f"--{name.lstrip('-')}"
        if not executor.has_job_server or name != flag or _suggest(flag, names, _TYPO_SIMILARITY):
            raise InputError(f"Beam has no flag {name}{_suggest(flag, names)}")
        click.echo(f"{name} is none of Beam's own flags: it goes to the job server.", err=True)
        expects_value = "=" not in word


def _suggest(word: str, names: Iterable[str], similarity: float = 0.6) -> str:
    nearest = difflib.get_close_matches(word, sorted(names), 1, similarity)
    return f": did you mean {nearest[0]}?" if nearest else ""
