"""The runner that Beam's options name, and what its workers can reach."""

from __future__ import annotations

import argparse
import importlib.util
import os
import re
from dataclasses import dataclass, replace

from kpfcp_core.errors import InputError
from pipelines.executors.beam_flags import check_flags
from pipelines.job_options import JobError, JobOptions
from transforms import storage
from transforms.storage.locations import protocol_of, require_clients

_LOCAL = ("direct", "fnapi", "switchingdirect", "bundlebaseddirect")
_FLAGS = [
    "runner",
    "direct_num_workers",
    "environment_type",
    "environment_config",
    "dask_client_address",
    "dask_scheduler_file",
    "job_endpoint",
    "flink_master",
    "spark_master_url",
    "dry_run",
    "sdk_container_image",
    "setup_file",
    "extra_package",
]
_PROBES = 8
_HERE = re.compile(r"(\w+://)?(localhost|127\.[\d.]+|\[::1]):|embed$|\[(auto|local)]$|local(\[|$)")


@dataclass(frozen=True)
class Runner:
    launch: JobOptions
    kind: str
    """`local`, `dask`, `dataflow`, or `portable` for Flink and any other."""
    flags: dict[str, str]
    protocols: frozenset[str] = frozenset()
    """Of the URLs that its workers will open."""

    @classmethod
    def parse(cls, launch: JobOptions) -> Runner:
        parser = argparse.ArgumentParser(add_help=False, allow_abbrev=False)
        for flag in _FLAGS:
            parser.add_argument(f"--{flag}", nargs="?", const="true")
        flags = {k: v for k, v in vars(parser.parse_known_args(launch.beam_args)[0]).items() if v}
        name = flags.get("runner", "direct").rpartition(".")[2].lower().removesuffix("runner")
        kind = "local" if name in _LOCAL else name if name in ("dask", "dataflow") else "portable"
        needs = {"dask": ("distributed", "dask"), "dataflow": ("gcsfs", "gcp")}.get(kind)
        if needs and not importlib.util.find_spec(needs[0]):
            raise InputError(
                f"{flags['runner']} needs packages that are not installed: "
                f"run `pip install '.[{needs[1]}]'` in kpfcp's checkout"
            )
        if launch.beam_args:  # only then is Beam, which takes seconds to import, needed here
            check_flags(launch.beam_args, has_job_server=kind == "portable")
        runner = cls(launch, kind, flags)
        if kind != "dataflow" and runner.builds_only:
            raise InputError("only Dataflow heeds Beam's --dry_run: put --dry-run before the `--`")
        return runner

    @property
    def builds_only(self) -> bool:
        """Whether Beam's own --dry_run asks to build the job, and not to launch it."""
        return self.flags.get("dry_run", "false").lower() != "false"

    @property
    def workers(self) -> int:
        """For the local runner."""
        given = self.flags.get("direct_num_workers", "")
        cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
        return self.launch.workers or (int(given) if given.isdecimal() else 0) or cores or 1

    @property
    def environment(self) -> str:
        return self.flags.get("environment_type", "DOCKER").upper()

    @property
    def dask_scheduler(self) -> tuple[str | None, str | None]:
        """Its address, and its file."""
        return self.flags.get("dask_client_address"), self.flags.get("dask_scheduler_file")

    @property
    def needs_package(self) -> bool:
        """Whether workers start from Beam's stock image, which lacks this project."""
        own = {"sdk_container_image", "environment_config", "setup_file", "extra_package"}
        in_image = self.kind == "dataflow" or (
            self.kind == "portable" and self.environment == "DOCKER"
        )
        return in_image and not own & self.flags.keys()

    def reaching(self, urls: list[str]) -> Runner:
        """The runner of a job with these URLs. Refuses any that cannot mean the same to workers."""
        if private := next((url for url in urls if url.startswith("memory://")), None):
            raise InputError(f"workers are other processes, and cannot see {private}")
        remote = self.kind == "dataflow" or (self.kind == "portable" and not self._works_here())
        local = next((url for url in urls if storage.is_local(url)), None)
        if remote and local and not self.launch.shared_filesystem:
            raise InputError(
                f"the workers of {self.flags['runner']} cannot reach the local path {local}: use a "
                "URL such as gs://bucket/folder or, if they all mount it, --shared-filesystem"
            )
        protocols = {*map(protocol_of, urls), *(["gs"] if self.kind == "dataflow" else [])}
        return replace(self, protocols=frozenset(protocols))

    def _works_here(self) -> bool:
        """A pool at `localhost` is each task manager's own: ours, only if the cluster is here."""
        pool = self.flags.get("environment_config", "")
        cluster = [self.flags.get(x) for x in ("job_endpoint", "flink_master", "spark_master_url")]
        return self.environment == "LOOPBACK" or all(
            map(_HERE.match, [pool, *filter(None, cluster)])
        )

    def check_workers(self, urls: list[str]) -> None:
        """Ask a Dask cluster's workers whether they have the packages, and see the local paths."""
        address, file = self.dask_scheduler
        if self.kind != "dask" or not (address or file):
            return
        from distributed import Client

        local = [url for url in urls if storage.is_local(url)]
        sample = [*local[:: len(local) // _PROBES + 1], *local[-1:]]
        try:
            with Client(address, scheduler_file=file, timeout=10, set_as_default=False) as client:
                for worker, spec in client.run(importlib.util.find_spec, "kpfcp_core").items():
                    if spec is None:
                        raise InputError(f"kpfcp is not installed on the Dask worker {worker}")
                remote = list({protocol_of(url): url for url in urls}.values())
                for worker, fault in client.run(require_clients, remote, on_error="return").items():
                    if fault:
                        raise InputError(f"on the Dask worker {worker}, {fault}")
                for path in filter(os.path.exists, sample):
                    for worker, seen in client.run(os.path.exists, path).items():
                        if not seen:
                            raise InputError(
                                f"the Dask worker {worker} cannot reach the local path {path}: "
                                "use a URL such as s3://bucket/folder, or a shared file system"
                            )
        except OSError as error:
            raise JobError(f"cannot reach the Dask scheduler {address or file}: {error}") from error
