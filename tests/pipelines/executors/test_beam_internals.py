"""One test for each thing that `beam_internals.py` assumes. A failure says what Beam changed."""

import inspect
import os
from unittest import mock

import apache_beam as beam
import grpc
import psutil
import pytest
from apache_beam.options.pipeline_options import PipelineOptions
from apache_beam.portability.api import beam_provision_api_pb2
from apache_beam.runners.portability import local_job_service
from apache_beam.runners.portability.fn_api_runner import FnApiRunner, fn_runner, worker_handlers
from apache_beam.runners.worker import sdk_worker_main

from kpfcp_core.errors import InputError
from pipelines.executors import beam_internals
from pipelines.executors.driver import extract_cause

BUNDLES = []


def explain(change):
    return f"Beam {beam.__version__} {change}: update pipelines/executors/beam_internals.py"


@pytest.fixture(autouse=True)
def undo_patches(monkeypatch):
    monkeypatch.setattr(grpc, "server", grpc.server)
    monkeypatch.setattr(local_job_service, "subprocess", local_job_service.subprocess)
    monkeypatch.setattr(beam_internals.LocalShardFn, "inherited", None)
    monkeypatch.setattr(beam_internals.LocalShardFn, "claims", None)
    monkeypatch.setattr("gc.freeze", lambda: None)
    beam_internals.listen_on_loopback()


def run_worker(command):
    """Have Beam start a worker as its local runner does, and return the error that it raises."""
    info = fn_runner.ExtendedProvisionInfo(beam_provision_api_pb2.ProvisionInfo())
    try:
        local_job_service.SubprocessSdkWorker(command, "localhost:1", info, "worker-7").run()
    except Exception as error:
        return error
    return None


def list_listening_addresses():
    return {x.laddr for x in psutil.Process().net_connections() if x.status == "LISTEN"}


def test_beams_servers_are_made_by_grpc_server():
    before = list_listening_addresses()
    server = worker_handlers.GrpcServer(mock.Mock(), None, mock.Mock())
    hosts = {address.ip for address in list_listening_addresses() - before}
    server.close()
    assert hosts and hosts <= {"127.0.0.1", "::ffff:127.0.0.1"}, explain(
        f"listens on {hosts}, past the patch of grpc.server"
    )


def test_a_worker_is_started_by_popen_so_a_fork_can_stand_in(monkeypatch):
    def exit_with_status(_):
        is_set = os.getenv("WORKER_ID") == "worker-7"
        os._exit(0 if is_set and os.getenv("CONTROL_API_SERVICE_DESCRIPTOR") else 9)

    assert next(iter(inspect.signature(sdk_worker_main.main).parameters)) == "unused_argv", explain(
        "has another sdk_worker_main.main"
    )
    monkeypatch.setattr(sdk_worker_main, "main", exit_with_status)
    beam_internals.fork_workers(1, mock.Mock())
    error = run_worker(b"exit 5")
    assert error is None, explain(
        f"no longer starts workers by subprocess.Popen(command, shell=, env=) ({error!r})"
    )


def test_the_local_runner_starts_workers_through_the_module_that_we_patch():
    handler = inspect.getsource(worker_handlers.SubprocessSdkWorkerHandler)
    assert "local_job_service.SubprocessSdkWorker(" in handler, explain(
        "no longer starts a subprocess environment through SubprocessSdkWorker"
    )


def test_a_workers_death_is_recognised_by_its_message():
    error = run_worker(b"exit 5")
    assert beam_internals.is_worker_death(error), explain(f"reports a dead worker as {error!r}")
    assert not beam_internals.is_worker_death(RuntimeError("another error"))


def test_a_dofns_error_is_reported_without_the_steps_name():
    def refuse(_):
        raise InputError("a.wav is empty")

    with pytest.raises(Exception) as raised, beam.Pipeline(FnApiRunner()) as pipeline:
        pipeline | beam.Create([1]) | "Step" >> beam.Map(refuse)
    assert extract_cause(raised.value) == "a.wav is empty", explain(
        f"reports a DoFn's error as {str(raised.value)!r}"
    )


class RecordBundles(beam.DoFn):
    def start_bundle(self):
        self.bundle = []

    def process(self, shard):
        self.bundle.append(shard)

    def finish_bundle(self):
        BUNDLES.append(self.bundle)


def test_the_local_runner_hands_out_shards_round_robin():
    queues = [["a", "b", "c", "d"], ["e"], ["f", "g"]]
    BUNDLES.clear()
    with beam.Pipeline(FnApiRunner(), PipelineOptions(["--direct_num_workers=3"])) as pipeline:
        shards = beam.Create(beam_internals.interleave_queues(queues))
        pipeline | shards | beam.ParDo(RecordBundles())
    assert sorted([x for x in bundle if x] for bundle in BUNDLES) == queues, explain(
        f"no longer splits a Create among its workers round-robin, but as {BUNDLES}"
    )


def test_padding_is_not_run_as_a_shard():
    chain = mock.Mock(**{"run.return_value": {}})
    dofn, order = beam_internals.LocalShardFn(chain), [["a", "b"], ["c"]]
    outputs = [x for shard in beam_internals.interleave_queues(order) for x in dofn.process(shard)]
    assert outputs == [call.args[0] for call in chain.run.call_args_list] == ["a", "c", "b"]


def test_beams_flags_and_runners_can_be_listed():
    try:
        names, dropped = beam_internals.parse_flags(["--runner=x", "--no_such_flag"])
        runners = beam_internals.list_runners()
    except AttributeError as error:
        pytest.fail(explain(f"has moved its parser of flags or its list of runners ({error})"))
    assert {"--runner", "--job_endpoint", "--direct_num_workers"} < set(names), explain(
        "no longer defines its flags in direct subclasses of PipelineOptions"
    )
    assert dropped == ["--no_such_flag"]
    assert "FlinkRunner" in runners, explain(f"lists its runners as {runners}")
