"""Lists the engines, and chooses the one that `--runner` names."""

import pkgutil
from typing import NamedTuple

from kpfcp_core.errors import InputError
from kpfcp_core.extras import is_installed
from pipelines.executors.executor import Executor, normalise_runner, parse_flag
from pipelines.job_options import JobOptions


class Engine(NamedTuple):
    """Names an `Executor` as `module:Class`, and any package it needs with that package's extra."""

    executor: str
    package: str = ""
    extra: str = ""


_LOCAL = Engine("pipelines.executors.local:LocalExecutor")
ENGINES = {
    "DirectRunner": _LOCAL,
    "BundleBasedDirectRunner": _LOCAL,
    "SwitchingDirectRunner": _LOCAL,
    "FnApiRunner": _LOCAL,
    "DaskRunner": Engine("pipelines.executors.dask:DaskExecutor", "distributed", "dask"),
    "DataflowRunner": Engine("pipelines.executors.dataflow:DataflowExecutor", "gcsfs", "gcp"),
    "PortableRunner": Engine("pipelines.executors.portable:PortableExecutor"),
    "PyFlinkRunner": Engine("pipelines.executors.flink:FlinkExecutor", "pyflink", "flink"),
}
"""Beam's other runners, such as FlinkRunner, are run as PortableRunner is."""


def choose_executor(options: JobOptions) -> Executor:
    """Build the executor that the flags after `--` ask for, and check those flags."""
    runner = parse_flag(options, "runner") or "DirectRunner"
    engines = {normalise_runner(name): engine for name, engine in ENGINES.items()}
    engine = engines.get(normalise_runner(runner.rpartition(".")[2]), ENGINES["PortableRunner"])
    if engine.package and not is_installed(engine.package):
        raise InputError(
            f"{runner} needs packages that are not installed: "
            f"run `pip install '.[{engine.extra}]'` in kpfcp's checkout"
        )
    executor: Executor = pkgutil.resolve_name(engine.executor)(options)
    if options.beam_args:  # only then is Beam, which takes seconds to import, needed here
        from pipelines.executors.beam_flags import check_flags

        check_flags(executor, ENGINES)
    return executor
