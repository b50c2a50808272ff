"""The portable engine: a Beam job server, such as Flink's or Spark's."""

import contextlib
import re
from collections.abc import Iterator

import grpc

from pipelines.executors.beam_executor import BeamExecutor, BeamJob
from transforms.chain import Chain
from transforms.dofns import ShardFn

_YEAR_S = 365 * 24 * 3600  # the job server's time-out caps the whole job
_CONNECT_TIMEOUT_S = 60
_THIS_MACHINE = re.compile(
    r"(\w+://)?(localhost|127\.[\d.]+|\[::1]):|embed$|\[(auto|local)]$|local(\[|$)"
)


class PortableExecutor(BeamExecutor):
    """Runs any of Beam's runners that has no engine of its own here."""

    has_job_server = True

    def uses_containers(self) -> bool:
        return self.get_flag("environment_type").upper() in ("", "DOCKER")

    def has_remote_workers(self) -> bool:
        if self.get_flag("environment_type").upper() == "LOOPBACK":
            return False
        # A pool at `localhost` is each task manager's own, so it is here only if the cluster is.
        cluster = map(self.get_flag, ["job_endpoint", "flink_master", "spark_master_url"])
        addresses = [self.get_flag("environment_config"), *filter(None, cluster)]
        return not all(map(_THIS_MACHINE.match, addresses))

    @contextlib.contextmanager
    def open_job(self, chain: Chain, shards: dict[str, float]) -> Iterator[BeamJob]:
        # Beam would wait for a server that is not there for as long as it lets the job run.
        if (endpoint := self.get_flag("job_endpoint")) not in ("", "embed"):
            try:
                with grpc.insecure_channel(endpoint) as channel:
                    grpc.channel_ready_future(channel).result(_CONNECT_TIMEOUT_S)
            except grpc.FutureTimeoutError as error:
                raise ConnectionError(f"no job server answers at {endpoint}") from error
        flags = [f"--job_server_timeout={_YEAR_S}", *self.options.beam_args]  # the last one wins
        yield BeamJob(list(shards), ShardFn(chain, self.protocols), flags)
