"""The Dataflow engine."""

import contextlib
import tempfile
from collections.abc import Callable, Iterator

import click

from pipelines.executors.beam_executor import BeamExecutor, BeamJob
from transforms.chain import Chain
from transforms.dofns import ShardFn

_STOCK_WORKERS = (
    "With no --sdk_container_image, each worker compiles kpfcp as it starts, and installs this "
    "machine's versions of its dependencies. So workers must reach PyPI. They have no ffmpeg."
)


class DataflowExecutor(BeamExecutor):
    """Launches a job on Dataflow or, with Beam's `--dry_run`, only builds it."""

    def is_dry_run(self) -> bool:
        return self.get_flag("dry_run").lower() not in ("", "false")

    def uses_containers(self) -> bool:
        return True

    def has_remote_workers(self) -> bool:
        return True

    def stage_package(self, folder: str, chain: Chain) -> str | None:
        if package := super().stage_package(folder, chain):
            click.echo(_STOCK_WORKERS, err=True)
        return package

    def run(self, chain: Chain, shards: dict[str, float], poll: Callable[[], bool]) -> None:
        self.protocols.add("gs")
        if not self.is_dry_run():
            return super().run(chain, shards, poll)
        package = self.stage_package(tempfile.mkdtemp(prefix="kpfcp-"), chain)  # kept, to look at
        self.run_driver(chain, shards, package, poll)
        click.echo(
            f"Dry run: the graph for {len(shards)} shards builds. Nothing was launched or written."
        )
        if package:
            click.echo(f"Staged package: {package}")

    @contextlib.contextmanager
    def open_job(self, chain: Chain, shards: dict[str, float]) -> Iterator[BeamJob]:
        yield BeamJob(list(shards), ShardFn(chain, self.protocols), [*self.options.beam_args])
