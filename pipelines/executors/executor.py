"""What an engine must do to run a job's shards. `registry.py` lists the engines."""

import abc
import argparse
from collections.abc import Callable
from dataclasses import dataclass, field

from kpfcp_core.errors import InputError
from pipelines.job_options import JobError, JobOptions
from transforms import storage
from transforms.chain import Chain
from transforms.storage.locations import get_protocol


class WorkerDiedError(JobError):
    """A worker's process died, so the shards that are left are worth a retry."""


@dataclass
class Executor(abc.ABC):
    """An engine that gets `chain.run(shard)` called for each of a job's shards.

    Only `run` is required. A job calls `check_urls`, `check_workers` and `run`, in that order.
    """

    options: JobOptions
    protocols: set[str] = field(default_factory=set)
    """These are the protocols of the URLs that the workers will open."""

    has_job_server = False
    """If true, flags that Beam does not know may be the job server's."""

    @abc.abstractmethod
    def run(self, chain: Chain, shards: dict[str, float], poll: Callable[[], bool]) -> None:
        """Run the shards, given with their estimated costs in seconds. One may safely run twice.

        Call `poll` now and then: it shows the progress, and returns whether all are done.
        Raise `WorkerDiedError` to be called again with those that are left.
        """

    def is_dry_run(self) -> bool:
        """Return whether `run` only builds the job, in which case the output is not touched."""
        return False

    def has_remote_workers(self) -> bool:
        """Return whether workers must be assumed not to see this machine's files."""
        return False

    def check_urls(self, urls: list[str]) -> None:
        """Refuse any URL that cannot mean the same to the workers, and note the protocols."""
        if in_memory := next((url for url in urls if url.startswith("memory://")), None):
            raise InputError(f"workers are other processes, and cannot see {in_memory}")
        path = next(filter(storage.is_local, urls), None)
        if path and self.has_remote_workers() and not self.options.shared_filesystem:
            raise InputError(
                f"the workers of {self.get_flag('runner')} cannot reach the local path {path}: use "
                "a URL such as gs://bucket/folder or, if they all mount it, --shared-filesystem"
            )
        self.protocols.update(map(get_protocol, urls))

    def check_workers(self, urls: list[str]) -> None:  # noqa: B027 (it is optional)
        """Ask any running workers whether they can do the job, before the output is changed."""

    def get_flag(self, name: str) -> str:
        """Return the value of a flag after the `--`, or an empty string if it is not given."""
        return parse_flag(self.options, name)


def parse_flag(options: JobOptions, name: str) -> str:
    """Read one of Beam's flags without Beam, which takes seconds to import."""
    parser = argparse.ArgumentParser(add_help=False, allow_abbrev=False)
    parser.add_argument(f"--{name}", dest="value", nargs="?", const="true", default="")
    return str(parser.parse_known_args(options.beam_args)[0].value)


def normalise_runner(name: str) -> str:
    """Return the form in which runners' names are compared: `DaskRunner` is also `dask`."""
    return name.lower().removesuffix("runner")
