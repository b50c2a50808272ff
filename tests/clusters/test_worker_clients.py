"""The launcher has a protocol's package, and the workers of a real cluster lack it."""

import os
import sys

import pytest

from tests.clusters.test_runners import ON_LOOPBACK
from tests.support import (
    env_with_hook,
    find_free_port,
    is_listening,
    list_markers,
    run_cli,
    wait_for,
)

NO_S3FS = "import sys; sys.modules['s3fs'] = None"


@pytest.fixture
def command(on_s3, tmp_path, corpus):
    on_s3.put("a.wav", (corpus / "s0/u00.wav").read_bytes())
    (tmp_path / "l.txt").write_text(f"{corpus}/s0/u02.wav\ns3://bucket/a.wav\n")
    return ["dereverb", tmp_path / "l.txt", "-o", tmp_path / "out", "--shard-minutes", 0.02, "--"]


@pytest.mark.slow
def test_dask_workers_are_asked_before_the_output_is_touched(command, spawn, tmp_path):
    from distributed import Client

    address = f"tcp://127.0.0.1:{(port := find_free_port())}"
    on_loopback = ["--no-dashboard", "--host", "127.0.0.1", "--dashboard-address", "127.0.0.1:0"]
    spawn("-m", "distributed.cli.dask_scheduler", "--port", port, *on_loopback)
    env = env_with_hook(tmp_path, NO_S3FS)
    spawn("-m", "distributed.cli.dask_worker", address, "--no-nanny", *on_loopback, env=env)
    with Client(address, timeout=60) as client:
        client.wait_for_workers(1, timeout=60)
    printed = run_cli(*command, "--runner=DaskRunner", f"--dask_client_address={address}", status=2)
    assert "on the Dask worker tcp://" in printed
    assert "pip install '.[s3]'" in printed
    assert not os.listdir(tmp_path / "out")


@pytest.mark.slow
def test_portable_workers_stop_before_their_first_shard(command, spawn, tmp_path):
    jobs, pool = find_free_port(), find_free_port()
    spawn("-c", ON_LOOPBACK, "portability.local_job_service_main", "--port", jobs)
    env = env_with_hook(tmp_path, NO_S3FS) | {"PATH": os.path.dirname(sys.executable)}
    spawn("-c", ON_LOOPBACK, "worker.worker_pool_main", "--service_port", pool, env=env)
    wait_for(lambda: is_listening(jobs) and is_listening(pool))
    flags = ["--runner=PortableRunner", f"--job_endpoint=localhost:{jobs}"]
    flags += ["--environment_type=EXTERNAL", f"--environment_config=localhost:{pool}"]
    printed = run_cli(*command, *flags, status=1)
    assert "Error: on a worker, s3:// needs a package that is not installed: run `pip" in printed
    assert not list_markers(tmp_path / "out")
