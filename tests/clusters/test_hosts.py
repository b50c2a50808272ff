"""Runs Dask and S3 on four "hosts": network namespaces, each with its own temporary folder.

`make test-hosts` runs this inside a network of its own, so the machine's is never touched.
"""

import os
import subprocess
import sys

import pytest

from tests.clusters.conftest import make_aws_environment
from tests.support import ONE_FILE_SHARDS, read_rows_by_id, run_cli, wait_for

pytestmark = pytest.mark.skipif(
    not os.environ.get("KPFCP_OWN_NETWORK"), reason="`make test-hosts` runs it"
)

HOSTS = {"store": "10.77.0.2", "scheduler": "10.77.0.3", "a": "10.77.0.4", "b": "10.77.0.5"}
DISCONNECT_AFTER_TWO_ITEMS = """
import itertools, subprocess
from transforms.chain import Chain
calls = itertools.count(1)
def process_and_disconnect(self, item):
    rows = process(self, item)
    if next(calls) == 2:
        subprocess.run("ip link set eth0 down".split(), check=True)
    return rows
def dask_setup(worker):
    global process
    process, Chain.process = Chain.process, process_and_disconnect
"""


def run(command):
    return subprocess.check_output(command.split(), text=True)


@pytest.fixture
def on_host(tmp_path_factory, tmp_path):
    """Yield a function that starts Python on a host, where the tests' files are hidden."""
    assert not run("ip route"), "this is not a network of the test's own"
    run("mount -t tmpfs tmpfs /run")  # for the namespaces' names
    run("ip link add hub type bridge")
    run("ip address add 10.77.0.1/24 dev hub")
    for link in ("lo", "hub"):
        run(f"ip link set {link} up")
    for host, address in HOSTS.items():
        run(f"ip netns add {host}")
        run(f"ip link add to-{host} type veth peer name eth0 netns {host}")
        run(f"ip link set dev to-{host} master hub up")
        run(f"ip -n {host} address add {address}/24 dev eth0")
        for link in ("lo", "eth0"):
            run(f"ip -n {host} link set {link} up")
    hidden, started = str(tmp_path_factory.getbasetemp()), []

    def start(host, *arguments):
        script = 'mount -t tmpfs tmpfs "$TMPDIR" && cd "$TMPDIR" && exec "$@"'
        command = ["ip", "netns", "exec", host, "sh", "-c", script, "sh", sys.executable, "-P"]
        command += arguments
        with open(tmp_path / f"{host}.log", "a") as log:
            env = os.environ | {"TMPDIR": hidden}
            started.append(subprocess.Popen(command, env=env, stdout=log, stderr=log))
        return started[-1]

    yield start
    for process in started:
        process.kill()
        process.wait()


def test_the_rows_are_the_local_runs_though_a_worker_is_cut_off(
    on_host, tmp_path, corpus, local_run, monkeypatch
):
    import s3fs
    from distributed import Client

    for name, value in make_aws_environment(f"{HOSTS['store']}:5000").items():
        monkeypatch.setenv(name, value)
    monkeypatch.setenv("DASK_DISTRIBUTED__SCHEDULER__WORKER_TTL", "30s")  # and not five minutes
    address = f"tcp://{HOSTS['scheduler']}:8786"
    on_host("store", "-m", "moto.server", "--host", HOSTS["store"], "--port", "5000")
    on_host("scheduler", "-m", "distributed.cli.dask_scheduler", "--host", address)
    for host, preload in {"a": [], "b": ["--preload", DISCONNECT_AFTER_TWO_ITEMS]}.items():
        options = ["--host", HOSTS[host], "--nthreads=1", "--no-nanny", "--no-dashboard", *preload]
        on_host(host, "-m", "distributed.cli.dask_worker", address, *options)
    with Client(address, timeout=120) as client:
        client.wait_for_workers(2, timeout=120)
        assert not any(client.run(os.path.exists, str(corpus)).values())
    wait_for(lambda: "Running on" in (tmp_path / "store.log").read_text())
    fs = s3fs.S3FileSystem(use_listings_cache=False)
    fs.mkdir("bucket")
    fs.put(str(corpus), "bucket/in", recursive=True)

    flags = ["--", "--runner=DaskRunner", f"--dask_client_address={address}"]
    assert "12 done" in run_cli(
        "dereverb", "s3://bucket/in", "-o", "s3://bucket/out", *ONE_FILE_SHARDS, *flags
    )
    assert "state DOWN" in run("ip -n b link show eth0")
    fs.get("bucket/out", str(tmp_path / "out"), recursive=True)
    there, here = (
        {name: row | {"source": None} for name, row in read_rows_by_id(dataset).items()}
        for dataset in (tmp_path / "out", local_run)
    )
    assert there == here
    assert not read_rows_by_id(tmp_path / "out", "failures")
