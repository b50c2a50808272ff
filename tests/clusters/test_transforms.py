"""A user's own pipeline writes the command's dataset on Dask, the portable runner and S3."""

import os
import sys

import apache_beam as beam
import pytest
from apache_beam.options.pipeline_options import PipelineOptions
from apache_beam.runners.portability.fn_api_runner import FnApiRunner

from tests.clusters.test_runners import ON_LOOPBACK
from tests.support import find_free_port, is_listening, read_audio_bytes, read_rows, wait_for
from transforms import Dereverberate, ReadCorpus, WriteDataset


@pytest.fixture
def check_runner(tmp_path, corpus, local_run):
    """Return a function that dries four files and a bad one, and compares with the command."""
    (tmp_path / "bad.wav").write_text("not audio")

    def check(runner, flags, output=tmp_path / "out", fetch=lambda: None):
        with beam.Pipeline(runner, PipelineOptions(flags)) as pipeline:
            (
                pipeline
                | ReadCorpus(corpus, tmp_path / "bad.wav")
                | beam.Filter(lambda x: x.id == "bad" or x.id[-2:] < "04")
                | Dereverberate()
                | beam.Reshuffle()
                | WriteDataset(output, shards=2)
            )
        fetch()
        expected = {k: x for k, x in read_audio_bytes(local_run).items() if k[-2:] < "04"}
        assert read_audio_bytes(tmp_path / "out") == expected and len(expected) == 4
        assert [row["id"] for row in read_rows(tmp_path / "out", "failures")] == ["bad"]
        assert not (tmp_path / "out/.kpfcp-staging").exists()

    return check


def test_on_dask(check_runner):
    from apache_beam.runners.dask.dask_runner import DaskRunner
    from distributed import LocalCluster

    on_loopback = {"host": "127.0.0.1", "worker_dashboard_address": "127.0.0.1:0"}
    with LocalCluster(
        n_workers=1, threads_per_worker=1, dashboard_address="127.0.0.1:0", **on_loopback
    ) as cluster:
        flags = [f"--dask_client_address={cluster.scheduler_address}", "--dask_partition_size=4"]
        check_runner(DaskRunner(), flags)


def test_on_the_portable_runner(check_runner, spawn):
    jobs, pool = find_free_port(), find_free_port()
    spawn("-c", ON_LOOPBACK, "portability.local_job_service_main", "--port", jobs)
    env = os.environ | {"PATH": os.path.dirname(sys.executable)}  # the pool starts `python`
    spawn("-c", ON_LOOPBACK, "worker.worker_pool_main", "--service_port", pool, env=env)
    wait_for(lambda: is_listening(jobs) and is_listening(pool))
    flags = [f"--job_endpoint=localhost:{jobs}", "--environment_type=EXTERNAL"]
    check_runner("PortableRunner", [*flags, f"--environment_config=localhost:{pool}"])


def test_to_s3(check_runner, s3, tmp_path):
    fs, _ = s3
    url = "s3://bucket/out"
    check_runner(FnApiRunner(), [], url, lambda: fs.get(url, str(tmp_path / "out"), recursive=True))
