"""The Flink engine: a running cluster, reached through PyFlink, with no job server."""

import argparse
import contextlib
import importlib.metadata
import os
import re
import shutil
import tempfile
import uuid
from collections.abc import Callable, Iterator

import click
from apache_beam.options.pipeline_options import PipelineOptions

from kpfcp_core.errors import InputError
from pipelines.executors.beam_executor import BeamExecutor, BeamJob
from pipelines.executors.flink_cluster import FlinkCluster
from pipelines.executors.flink_runner import PyFlinkRunner
from pipelines.job_options import JobOptions
from transforms.chain import Chain
from transforms.dofns import ShardFn

_FLAGS = ("--runner", "--flink_master", "--parallelism", "--flink_conf", "--job_name")
_LOOPBACK = re.compile(r"localhost|127\.[\d.]+|::1")


class PyFlinkOptions(PipelineOptions):
    """The one flag of `PyFlinkRunner` that Beam does not have."""

    @classmethod
    def _add_argparse_args(cls, parser: argparse.ArgumentParser) -> None:
        parser.add_argument(
            "--flink_conf", action="append", metavar="KEY=VALUE", help="A setting of Flink's."
        )


class FlinkExecutor(BeamExecutor):
    """Runs our `PyFlinkRunner`."""

    def __init__(self, options: JobOptions) -> None:
        super().__init__(options)
        self._cluster = FlinkCluster.parse(self.get_flag("flink_master"))
        self._settings = _parse_settings(options.beam_args)
        self._job_id = ""
        if (flag := self.get_flag("parallelism")) and not (flag.isdecimal() and int(flag)):
            raise InputError(f"--parallelism must be a whole number of 1 or more, and not {flag}")

    def has_remote_workers(self) -> bool:
        return not _LOOPBACK.fullmatch(self._cluster.host)

    def check_workers(self, urls: list[str]) -> None:
        for name in (word.partition("=")[0] for word in self.options.beam_args):
            if name.startswith("--") and name not in _FLAGS:
                click.echo(f"Warning: PyFlinkRunner has no use for {name}.", err=True)
        home = os.environ.get("JAVA_HOME")
        if not shutil.which(java := "java" if home is None else os.path.join(home, "bin", "java")):
            raise InputError(
                f"PyFlinkRunner needs Java on this machine too, and cannot run `{java}`: "
                "install Java 17, or set JAVA_HOME to its folder"
            )
        ours, (theirs, _) = (
            importlib.metadata.version("apache-flink"),
            self._cluster.read_overview(),
        )
        if ours.split(".")[:2] != re.split(r"[.-]", theirs)[:2]:
            raise InputError(
                f"the cluster at {self._cluster} runs Flink {theirs}, and apache-flink is {ours} "
                "here: the two must be of one release"
            )
        self._choose_parallelism()

    def run(self, chain: Chain, shards: dict[str, float], poll: Callable[[], bool]) -> None:
        # With an id that is chosen here, the job can be cancelled however the driver has ended.
        self._job_id = uuid.uuid4().hex
        try:
            super().run(chain, shards, poll)
        except BaseException:
            try:
                self._cluster.cancel(self._job_id)
            except ConnectionError as error:
                click.echo(f"Warning: the job {self._job_id} may run on: {error}", err=True)
            raise

    @contextlib.contextmanager
    def open_job(self, chain: Chain, shards: dict[str, float]) -> Iterator[BeamJob]:
        parallelism = min(self._choose_parallelism(), len(shards))
        settings = {"pipeline.name": self.get_flag("job_name") or "kpfcp"} | self._settings
        runner = PyFlinkRunner(self._cluster, self._job_id, parallelism, settings)
        longest_first = sorted(shards, key=lambda shard: -shards[shard])  # Flink deals them in turn
        with tempfile.TemporaryDirectory() as folder:
            tempfile.tempdir = folder  # PyFlink leaves folders there
            os.environ.setdefault("FLINK_LOG_DIR", folder)  # and not in its own installation
            try:
                yield BeamJob(longest_first, ShardFn(chain, self.protocols), [], runner)
            finally:
                tempfile.tempdir = None

    def _choose_parallelism(self) -> int:
        if count := int(self.get_flag("parallelism") or self._cluster.read_overview()[1]):
            return count
        raise InputError(
            f"the Flink cluster at {self._cluster} has no task managers: start some or, if it "
            "starts them on demand, pass --parallelism"
        )


def _parse_settings(flags: tuple[str, ...]) -> dict[str, str]:
    """Return the keys and values of every `--flink_conf`."""
    parser = argparse.ArgumentParser(add_help=False, allow_abbrev=False)
    parser.add_argument("--flink_conf", action="append", nargs="?", const="", default=[])
    settings = {}
    for setting in parser.parse_known_args(flags)[0].flink_conf:
        key, equals, value = setting.partition("=")
        if not (key and equals):
            raise InputError(f"--flink_conf takes KEY=VALUE, and not '{setting}'")
        settings[key] = value
    return settings
