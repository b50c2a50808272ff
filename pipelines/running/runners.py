"""The runner that Beam's options name, and what its workers can reach, without importing Beam."""

from __future__ import annotations

import argparse
import importlib.util
import os
import re
from dataclasses import dataclass

from kpfcp_core.errors import InputError
from pipelines.launch import JobError, Launch
from transforms import storage

_LOCAL = ("direct", "fnapi", "switchingdirect", "bundlebaseddirect")
_FLAGS = [
    "runner",
    "direct_num_workers",
    "environment_type",
    "environment_config",
    "dask_client_address",
    "dask_scheduler_file",
    "dry_run",
    "sdk_container_image",
    "setup_file",
    "extra_package",
]
_PROBES = 8


@dataclass(frozen=True)
class Runner:
    launch: Launch
    kind: str
    """`local`, `dask`, `dataflow`, or `portable` for Flink and any other."""
    flags: dict[str, str]

    @classmethod
    def parse(cls, launch: Launch) -> Runner:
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
        return cls(launch, kind, flags)

    @property
    def dry(self) -> bool:
        return self.kind == "dataflow" and self.flags.get("dry_run", "false").lower() != "false"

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
    def needs_package(self) -> bool:
        """Whether workers start from Beam's stock image, which lacks this project."""
        own = {"sdk_container_image", "environment_config", "setup_file", "extra_package"}
        in_image = self.kind == "dataflow" or (
            self.kind == "portable" and self.environment == "DOCKER"
        )
        return in_image and not own & self.flags.keys()

    def check_reach(self, urls: list[str]) -> None:
        """Refuse paths that cannot mean the same to the workers."""
        if private := next((url for url in urls if url.startswith("memory://")), None):
            raise InputError(f"workers are other processes, and cannot see {private}")
        pool = self.flags.get("environment_config", "")
        here = self.environment == "LOOPBACK" or re.match(r"(localhost|127\.[\d.]+|\[::1]):", pool)
        remote = self.kind == "dataflow" or (self.kind == "portable" and not here)
        local = next((url for url in urls if storage.is_local(url)), None)
        if remote and local and not self.launch.shared_filesystem:
            raise InputError(
                f"the workers of {self.flags['runner']} cannot reach the local path {local}: use a "
                "URL such as gs://bucket/folder or, if they all mount it, --shared-filesystem"
            )

    def check_workers(self, urls: list[str]) -> None:
        """Ask a Dask cluster's workers whether they have this package and see the local paths."""
        address, file = (self.flags.get(f"dask_{x}") for x in ("client_address", "scheduler_file"))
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
                for path in filter(os.path.exists, sample):
                    for worker, seen in client.run(os.path.exists, path).items():
                        if not seen:
                            raise InputError(
                                f"the Dask worker {worker} cannot reach the local path {path}: "
                                "use a URL such as s3://bucket/folder, or a shared file system"
                            )
        except OSError as error:
            raise JobError(f"cannot reach the Dask scheduler {address or file}: {error}") from error
