"""Runs jobs on a real Flink: one job manager, and two task managers of one slot each.

`make test-flink` runs this inside a network of its own, because a task manager listens for its
Python workers on every interface.
"""

import contextlib
import json
import os
import pty
import re
import shutil
import signal
import socket
import subprocess
import threading
import time
import urllib.request
from pathlib import Path

import psutil
import pytest

from tests.support import (
    COMMAND,
    ONE_FILE_SHARDS,
    env_with_hook,
    filter_alive,
    list_markers,
    read_rows,
    run_cli,
    run_cli_without_beam,
    start_cli,
    wait_for,
)
from tests.user_packages import write_user_packages

pytestmark = pytest.mark.skipif(
    not os.environ.get("KPFCP_OWN_NETWORK"), reason="`make test-flink` runs it"
)

ON_FLINK = ["--", "--runner=PyFlinkRunner", "--flink_master=localhost:8081"]
SETTINGS = """
jobmanager.rpc.address: localhost
rest.address: localhost
taskmanager.host: localhost
# Two refused heartbeats show that a task manager is dead. The time-outs are for a busy machine.
heartbeat.interval: 1s
heartbeat.timeout: 2min
pekko.ask.timeout: 2min
pekko.lookup.timeout: 2min
# Flink's scripts would work these out, in nine more Java processes.
taskmanager.cpu.cores: 1
taskmanager.memory:
  framework: {heap.size: 128m, off-heap.size: 128m}
  task: {heap.size: 384m, off-heap.size: 0m}
  network: {min: 64m, max: 64m}
  managed.size: 256m
  jvm-metaspace.size: 256m
  jvm-overhead: {min: 192m, max: 192m}
"""
JAVA = [
    *["java", "-Xmx512m", "-XX:+IgnoreUnrecognizedVMOptions"],
    *["-XX:TieredStopAtLevel=1", "-XX:+UseSerialGC", "-Xverify:none"],  # quicker
    "-Dpekko.remote.classic.startup-timeout=120s",  # Flink's setting does not reach this one
    "-Dpekko.logger-startup-timeout=120s",
]
RUN_FAULTS = """
import os, sys, time
def hook(event, arguments):
    if event == "open" and str(arguments[0]).endswith(".wav"):
        fault = os.path.join(os.environ["FAULTS"], os.path.basename(arguments[0]) + ".py")
        if os.path.exists(fault):
            code = open(fault).read()
            os.remove(fault)
            exec(code)
sys.addaudithook(hook)
"""


class Cluster:
    """The Flink of `apache-flink`. Its workers have a user's packages of our names."""

    def __init__(self, folder):
        (folder / "config.yaml").write_text(SETTINGS)
        env = write_user_packages(folder / "user", "package", env=env_with_hook(folder, RUN_FAULTS))
        self.folder, self.env = folder, env | {"FAULTS": str(folder)}
        self.task_managers = []
        self.job_manager = self.start("entrypoint.StandaloneSessionClusterEntrypoint")

    def start(self, main_class):
        from pyflink import pyflink_gateway_server

        home = Path(pyflink_gateway_server.__file__).parent
        command = [*JAVA, *pyflink_gateway_server.get_jvm_opts({"FLINK_CONF_DIR": home / "conf"})]
        command += [f"-Dlog4j.configurationFile={home}/conf/log4j-cli.properties"]
        command += [
            f"-Dlog.file={self.folder}/{time.time()}.log",
            f"-Djava.io.tmpdir={self.folder}",
        ]
        command += ["-cp", f"{home}/lib/*", f"org.apache.flink.runtime.{main_class}"]
        return subprocess.Popen([*command, "--configDir", self.folder], env=self.env)

    def start_task_managers(self):
        self.task_managers = [x for x in self.task_managers if x.poll() is None]
        while len(self.task_managers) < 2:
            self.task_managers.append(self.start("taskexecutor.TaskManagerRunner"))
        deadline = time.monotonic() + 600
        while self.get("/overview").get("slots-available") != 2:
            daemons = [self.job_manager, *self.task_managers]
            assert all(x.poll() is None for x in daemons), f"see the logs in {self.folder}"
            assert time.monotonic() < deadline, f"see the logs in {self.folder}"
            time.sleep(0.5)

    def get(self, path):
        with contextlib.suppress(OSError):
            return json.load(urllib.request.urlopen(f"http://localhost:8081{path}"))
        return {}

    def read_last_job(self):
        return max(self.get("/jobs/overview")["jobs"], key=lambda job: job["start-time"])

    def add_fault(self, name, code):
        """Have the first worker that opens this recording run the code."""
        (self.folder / f"{name}.py").write_text(code)

    def stall(self, name):
        """Stop the worker that opens this recording. Return a function that waits for it."""
        note = self.folder / f"{name}.pid"
        note.unlink(missing_ok=True)
        self.add_fault(name, f"os.symlink(str(os.getpid()), '{note}'); time.sleep(3600)")
        return lambda: wait_for(note.is_symlink, 300) and psutil.Process(int(os.readlink(note)))


@pytest.fixture(scope="module")
def running_cluster(tmp_path_factory):
    assert [name for _, name in socket.if_nameindex() if is_up(name)] == ["lo"]
    cluster = Cluster(tmp_path_factory.mktemp("flink"))
    yield cluster
    for process in [*cluster.task_managers, cluster.job_manager]:
        process.kill()
        process.wait()


@pytest.fixture
def cluster(running_cluster):
    """Yield the whole cluster. Afterwards, check that the test has left no process behind."""
    running_cluster.start_task_managers()
    before = set(psutil.process_iter())
    yield running_cluster
    wait_for(lambda: not filter_alive(set(psutil.process_iter()) - before), 30)


def is_up(interface):
    return psutil.net_if_stats()[interface].isup


def start_on_terminal(*arguments):
    """Start the command. Return it, and a buffer that grows with what it shows."""
    screen, terminal = pty.openpty()
    process = subprocess.Popen(
        [*COMMAND, *map(str, arguments)],
        stdout=terminal,
        stderr=terminal,
        env=os.environ | {"TERM": "xterm"},
    )
    os.close(terminal)
    shown = bytearray()

    def read():
        with contextlib.suppress(OSError), open(screen, "rb", buffering=0) as file:
            while data := file.read(4096):
                shown.extend(data)

    threading.Thread(target=read, daemon=True).start()
    return process, shown


def test_evaluate_gives_the_local_runs_rows(cluster, tmp_path, corpus):
    arguments = ["evaluate", corpus / "s0/u04.wav", "--t60", 0.3, "--methods", "refined", "-o"]
    run_cli(*arguments, tmp_path / "there", *ON_FLINK, "--parallelism=8", "--job_name=scores")
    run_cli_without_beam(*arguments, tmp_path / "here")
    for table in ("audio", "scores"):
        there, here = (
            [row | {"filter_s": None} for row in read_rows(tmp_path / name, table)]  # it is a time
            for name in ("there", "here")
        )
        assert there == here != []
    job = cluster.read_last_job()
    assert (job["name"], job["state"]) == ("scores", "FINISHED")


def test_ctrl_c_cancels_the_job_in_mid_shard(cluster, tmp_path, corpus):
    find_worker = cluster.stall("u00.wav")
    process = start_cli("survey", corpus / "s0/u00.wav", "-o", tmp_path / "out", *ON_FLINK)
    worker = find_worker()
    process.send_signal(signal.SIGINT)
    assert "Interrupted" in process.communicate(timeout=60)[0]
    assert process.returncode == 130
    wait_for(lambda: cluster.read_last_job()["state"] == "CANCELED" and not filter_alive([worker]))
    assert not list_markers(tmp_path / "out")


def test_a_java_failure_is_reported_by_its_cause(cluster, tmp_path, corpus):
    flags = ["--flink_conf=python.fn-execution.bundle.time=soon"]
    printed = run_cli("survey", corpus, "-o", tmp_path / "out", *ON_FLINK, *flags, status=1)
    assert 'Error: java.lang.NumberFormatException: For input string: "soon"' in printed
    assert "\tat " not in printed


def test_a_job_that_fails_for_want_of_python_is_explained(cluster, tmp_path, corpus):
    flags = [*ON_FLINK, "--flink_conf", "python.executable=/no/such/python"]
    flags += ["--flink_conf=restart-strategy.type=none"]
    printed = run_cli("survey", corpus, "-o", tmp_path / "out", *flags, status=1)
    assert 'cannot start kpfcp (Cannot run program "/no/such/python")' in printed
    assert cluster.read_last_job()["state"] == "FAILED"


def test_a_fault_of_storage_stops_the_job_with_no_retry(cluster, tmp_path, corpus):
    fail = "import transforms.storage as x; raise x.StorageError('no disk')"
    cluster.add_fault("full.wav", f"open(fault, 'w').write(code); {fail}")  # so it stays
    shutil.copy(corpus / "s0/u02.wav", tmp_path / "full.wav")
    arguments = ["survey", tmp_path / "full.wav", "-o", tmp_path / "out", *ON_FLINK]
    assert re.search(r"^Error: no disk", run_cli(*arguments, status=1), re.M)
    wait_for(lambda: cluster.read_last_job()["state"] == "CANCELED")


def test_dereverb_gives_the_local_runs_rows_though_a_task_manager_is_killed(
    cluster, tmp_path, corpus
):
    """Before that, a Python worker crashes."""
    inputs = shutil.copytree(corpus, tmp_path / "in")
    (inputs / "broken.wav").write_text("not audio")
    arguments = ["dereverb", inputs, *ONE_FILE_SHARDS, "-o"]
    cluster.add_fault("u03.wav", "os.kill(os.getpid(), 9)")
    find_worker = cluster.stall("u08.wav")
    process, shown = start_on_terminal(*arguments, tmp_path / "there", *ON_FLINK)
    worker = find_worker()
    wait_for(lambda: re.search(rb"Working.*\D[1-9]\d?%", shown))
    assert len(list_markers(tmp_path / "there")) < 12
    children = psutil.Process(process.pid).children(recursive=True)
    assert "java" not in [child.name() for child in filter_alive(children)]

    ancestors = [parent.pid for parent in worker.parents()]
    (task_manager,) = (x for x in cluster.task_managers if x.pid in ancestors)
    task_manager.kill()
    status = process.wait(600)
    run_cli_without_beam(*arguments, tmp_path / "here", status=status)
    for table, count in {"audio": 12, "failures": 1}.items():
        rows = read_rows(tmp_path / "there", table)
        assert len(rows) == count, shown.decode()
        assert rows == read_rows(tmp_path / "here", table)
    job = cluster.read_last_job()
    assert job["state"] == "FINISHED"
    assert cluster.get(f"/jobs/{job['jid']}")["vertices"][-1]["parallelism"] == 2
    assert not (cluster.folder / "u03.wav.py").exists()
