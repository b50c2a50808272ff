"""Checks what follows `--`. Beam drops a flag that it does not know, and runs the job anyway."""

from __future__ import annotations

import contextlib
import difflib
import importlib
from collections.abc import Iterable
from typing import Any, NoReturn

import click

from kpfcp_core.errors import InputError

_OURS = ("dry-run", "workers", "overwrite", "retry-failed", "shard-minutes", "shared-filesystem")
_RUNNER_OF = {
    "--dask_client_address": "DaskRunner",
    "--dask_scheduler_file": "DaskRunner",
    "--job_endpoint": "PortableRunner",
    "--flink_master": "FlinkRunner",
}
_SURELY_MISSPELT = 0.85


def check_flags(flags: tuple[str, ...], *, has_job_server: bool) -> None:
    """A job server has flags of its own, so there only a near miss of one of Beam's is refused."""
    parser = _parser()
    known, unknown = parser.parse_known_args(list(flags))
    names = [name for name in parser._option_string_actions if name.startswith("--")]
    passed_on = False
    for word in unknown:
        name = word.partition("=")[0]
        if passed_on and not word.startswith("-"):  # the value of the flag before it
            passed_on = False
            continue
        if name.removeprefix("--") in _OURS:
            raise InputError(f"{name} is kpfcp's own flag: put it before the `--`")
        plain = f"--{name.lstrip('-')}"
        if not (has_job_server and name == plain) or _nearest(plain, names, _SURELY_MISSPELT):
            raise InputError(f"Beam has no flag {name}{_suggestion(plain, names)}")
        click.echo(f"{name} is none of Beam's own flags: it goes to the job server.", err=True)
        passed_on = "=" not in word
    _check_runner(known.runner, {flag.partition("=")[0] for flag in flags})


def _check_runner(runner: str | None, given: set[str]) -> None:
    from apache_beam.options.pipeline_options import StandardOptions

    if runner is None:
        if meant := next((flag for flag in _RUNNER_OF if flag in given), None):
            raise InputError(f"{meant} needs --runner={_RUNNER_OF[meant]}")
        return
    names = {*StandardOptions.KNOWN_RUNNER_NAMES, "DaskRunner", "FnApiRunner"}
    spellings = {name.lower().removesuffix("runner") for name in names}
    if "." not in runner and runner.lower().removesuffix("runner") not in spellings:
        raise InputError(f"Beam has no runner {runner}{_suggestion(runner, names)}")


def _parser() -> Any:
    from apache_beam.options import pipeline_options

    with contextlib.suppress(ImportError):  # it defines the --dask_ flags
        importlib.import_module("apache_beam.runners.dask.dask_runner")

    class Parser(pipeline_options._BeamArgumentParser):
        def error(self, message: str) -> NoReturn:
            raise InputError(f"in Beam's flags, {message}")

    parser = Parser(allow_abbrev=False, add_help=False, conflict_handler="resolve")
    for options in pipeline_options.PipelineOptions.__subclasses__():
        options._add_argparse_args(parser)
    return parser


def _nearest(word: str, names: Iterable[str], likeness: float = 0.6) -> list[str]:
    return difflib.get_close_matches(word, sorted(names), 1, likeness)


def _suggestion(word: str, names: Iterable[str]) -> str:
    return "".join(f": did you mean {name}?" for name in _nearest(word, names))
