"""The Flink engine, with no Java: its flags, and its talk with a stand-in for the REST API.

`tests/clusters/test_flink.py` runs it on a real cluster.
"""

import http.server
import importlib.metadata
import json
import pickle
import sys
import threading
from unittest import mock

import apache_beam as beam
import pytest

from kpfcp_core.errors import InputError
from pipelines.executors import flink_cluster
from pipelines.executors.beam_executor import BeamExecutor
from pipelines.executors.driver import extract_cause
from pipelines.executors.flink_cluster import FlinkCluster
from pipelines.executors.flink_worker import DoFnCaller
from pipelines.executors.registry import choose_executor
from pipelines.job_options import JobOptions
from tests.support import find_free_port, run_cli_without_beam

JAVA_TRACE = """org.apache.flink.runtime.JobException: Recovery is suppressed
\tat org.apache.flink.Handler.handleFailure(Handler.java:219)
Caused by: java.lang.RuntimeException: Error while waiting for a flush
\tat org.apache.flink.Operator.finish(Operator.java:107)
\t... 15 more
Caused by: {}
\tat org.apache.beam.Client.onNext(Client.java:180)
\t... 3 more
"""
PYTHON_TRACE = """java.lang.RuntimeException: Error received from SDK harness: Traceback:
  File "/opt/pipelines/executors/flink_worker.py", line 39, in __call__
    yield from self._dofn.process(element)
{}
"""
LOST_WORKER = JAVA_TRACE.format("java.util.concurrent.TimeoutException: Heartbeat timed out.")


class RestHandler(http.server.BaseHTTPRequestHandler):
    """Gives each path's answers in turn, and then the last one again. None stands for a 404."""

    def do_GET(self):
        answers = self.server.answers.get(self.path.rpartition("/")[2], [None])
        answer = answers.pop(0) if len(answers) > 1 else answers[0]
        self.send_response(404 if answer is None else 200)
        self.end_headers()
        self.wfile.write(json.dumps(answer).encode())

    def do_PATCH(self):
        self.server.patches.append(self.path)
        self.send_response(202)
        self.end_headers()
        self.wfile.write(b"{}")

    def log_message(self, *_):
        pass


@pytest.fixture
def rest(monkeypatch):
    monkeypatch.setattr(flink_cluster, "_POLL_INTERVAL_S", 0)
    with http.server.HTTPServer(("127.0.0.1", 0), RestHandler) as server:
        server.patches, server.cluster = [], FlinkCluster(*server.server_address)
        server.answers = {"overview": [{"flink-version": "2.3.1", "slots-total": 6}]}
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        yield server
        server.shutdown()


@pytest.fixture(autouse=True)
def pretend_that_flink_is_installed(monkeypatch):
    version = importlib.metadata.version
    monkeypatch.setattr("pipelines.executors.registry.is_installed", lambda _: True)
    monkeypatch.setattr("shutil.which", lambda name: name)
    monkeypatch.setattr(
        "importlib.metadata.version", lambda x: "2.3.0" if x == "apache-flink" else version(x)
    )
    monkeypatch.setattr("tempfile.tempdir", None)  # `open_job` sets these two for the driver
    monkeypatch.setenv("FLINK_LOG_DIR", "")


def make_executor(cluster, *flags):
    flags = ("--runner=PyFlinkRunner", f"--flink_master={cluster}", *flags)
    return choose_executor(JobOptions("out", beam_args=flags))


def set_job(rest, states, *traces):
    rest.answers["status"] = [state and {"status": state} for state in states]
    history = {"entries": [{"stacktrace": trace} for trace in traces]}
    rest.answers["exceptions"] = [{"exceptionHistory": history}]


@pytest.mark.parametrize(
    ("address", "parsed"),
    [("jm:9", "jm:9"), ("http://jm:9/", "jm:9"), ("jm", "jm:8081"), ("[::1]:9", "[::1]:9")],
)
def test_forms_of_the_address(address, parsed):
    assert str(FlinkCluster.parse(address)) == parsed


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("", "needs --flink_master=HOST:PORT"),
        ("--flink_master=[local]", "and not [local]"),
        ("--flink_master=jm:port", "and not jm:port"),
        ("--flink_master=https://jm:8081", "plain HTTP"),
        ("--flink_master=localhost:1 --parallelism=0", "1 or more"),
        ("--flink_master=localhost:1 --flink_conf=key", "KEY=VALUE"),
        ("--flink_master=localhost:1 --flink_config=a=b", "did you mean --flink_conf?"),
        ("--flink_master=jm:8081", "cannot reach the local path"),
    ],
)
def test_wrong_flags_are_refused_before_anything_is_written(tmp_path, corpus, flags, message):
    flags = ["--", "--runner=PyFlinkRunner", *flags.split()]
    assert message in run_cli_without_beam("survey", corpus, "-o", tmp_path / "o", *flags, status=2)
    assert not (tmp_path / "o").exists()


@pytest.mark.parametrize(
    ("overview", "message"),
    [
        ({"flink-version": "1.20.1", "slots-total": 6}, "runs Flink 1.20.1"),
        ({"flink-version": "2.3.0", "slots-total": 0}, "has no task managers"),
        ({}, "is not a Flink job manager"),
        (None, "404 Not Found"),
    ],
)
def test_a_cluster_that_cannot_do_the_job_is_refused(rest, overview, message):
    rest.answers["overview"] = [overview]
    with pytest.raises((InputError, ConnectionError), match=message):
        make_executor(rest.cluster).check_workers([])


def test_an_absent_cluster_or_java_is_named(monkeypatch):
    executor = make_executor(address := f"127.0.0.1:{find_free_port()}")
    with pytest.raises(ConnectionError, match=f"no Flink job manager answers at {address}"):
        executor.check_workers([])
    monkeypatch.setattr("shutil.which", lambda _: None)
    with pytest.raises(InputError, match="needs Java"):
        executor.check_workers([])


def test_a_flag_of_another_runner_gets_a_warning(rest, capsys):
    make_executor(rest.cluster, "--parallelism", "2", "--extra_package=a.whl").check_workers([])
    assert capsys.readouterr().err == "Warning: PyFlinkRunner has no use for --extra_package.\n"


@pytest.mark.parametrize(
    ("flags", "count", "parallelism"), [([], 9, 6), ([], 4, 4), (["--parallelism=8"], 9, 8)]
)
def test_parallelism_is_the_flag_or_the_slots_and_at_most_the_shards(
    rest, flags, count, parallelism
):
    with make_executor(rest.cluster, *flags).open_job(None, {x: x for x in range(count)}) as job:
        assert job.runner.parallelism == parallelism
        assert job.shards == list(reversed(range(count)))


def test_a_users_settings_replace_the_defaults_but_not_what_the_job_needs(rest):
    flags = ["--flink_conf=python.executable=/a=b", "--flink_conf", "python.metric.enabled=true"]
    with make_executor(rest.cluster, *flags).open_job(None, {"a": 1}) as job:
        assert job.runner.settings["python.executable"] == "/a=b"
        assert job.runner.settings["python.metric.enabled"] == "false"
    with make_executor(rest.cluster).open_job(None, {"a": 1}) as job:
        assert job.runner.settings["python.executable"] == sys.executable
        pipeline = beam.Pipeline(job.runner)
        pipeline | beam.Create(["a"]) | beam.Reshuffle()
        with pytest.raises(NotImplementedError):
            pipeline.run()


def test_a_lost_worker_and_a_silent_job_manager_are_waited_out(rest):
    set_job(rest, ["RUNNING", None, "RESTARTING", "FINISHED", "CANCELED"], LOST_WORKER)
    rest.cluster.wait("id")
    assert rest.answers["status"] == [{"status": "CANCELED"}]


def test_a_job_manager_that_stays_silent_ends_the_wait(rest, monkeypatch):
    monkeypatch.setattr(flink_cluster, "_MAX_SILENCE_S", 0.02)
    with pytest.raises(ConnectionError):
        rest.cluster.wait("id")


@pytest.mark.parametrize(
    ("state", "cause", "message"),
    [
        ("FAILED", "java.io.IOException: Too few buffers", "java.io.IOException: Too few buffers"),
        ("RUNNING", PYTHON_TRACE.format("KeyError: 'a'"), "KeyError: 'a'"),
        ("RUNNING", PYTHON_TRACE.format("faults.StorageError: no disk"), "no disk"),
        ("RUNNING", "NoResourceAvailableException: None", "NoResourceAvailableException: None"),
        ("RUNNING", "No module named 'kpfcp_core'", "a Flink task manager cannot start kpfcp"),
        ("CANCELED", "", "the job id was cancelled"),
    ],
)
def test_a_failure_is_reported_by_its_cause(rest, state, cause, message):
    trace = JAVA_TRACE.format(cause)
    set_job(rest, [state, state, "FINISHED"], LOST_WORKER, trace)
    result = {"job-execution-result": {"failure-cause": {"stack-trace": trace}}}
    rest.answers["execution-result"] = [{"status": {"id": "IN_PROGRESS"}}, result]
    with pytest.raises(RuntimeError) as raised:
        rest.cluster.wait("id")
    assert extract_cause(raised.value).startswith(message)


@pytest.mark.parametrize(("states", "cancels"), [([None, "INITIALIZING"], 1), (["FAILED"], 0)])
def test_an_interrupt_cancels_even_a_job_that_is_still_arriving(rest, states, cancels):
    set_job(rest, states)
    executor = make_executor(rest.cluster)
    interrupt = mock.patch.object(BeamExecutor, "run", side_effect=KeyboardInterrupt)
    with interrupt, pytest.raises(KeyboardInterrupt):
        executor.run(None, {}, None)
    assert [path.partition("?")[2] for path in rest.patches] == ["mode=cancel"] * cancels


def test_a_worker_of_another_version_is_refused(monkeypatch):
    monkeypatch.setattr("kpfcp_core.launcher.prefer_our_packages", lambda: None)
    caller = pickle.loads(pickle.dumps(DoFnCaller(None)))
    monkeypatch.setattr("importlib.metadata.version", lambda _: "0.0.1")
    with pytest.raises(InputError, match=r"has kpfcp 0\.0\.1"):
        list(caller("shard"))
