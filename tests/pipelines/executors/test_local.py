"""How the local engine shares out cores and shards, and what it leaves unimported."""

import os
import subprocess
import sys
from unittest import mock

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from kpfcp_core.threads import get_allowed_threads
from pipelines.executors import beam_internals, driver_process, local
from pipelines.executors.local import LocalExecutor, count_threads
from pipelines.executors.shard_claims import ShardClaims
from pipelines.job_options import JobOptions
from tests.support import (
    env_with_hook,
    make_open_hook,
    read_audio_bytes,
    read_rows_by_id,
    run_cli,
)
from transforms.dofns import ShardFn

SLOW_IMPORTS = tuple(
    f"/{package}/{name}"
    for package in ("apache_beam", "pandas", "scipy/special")
    for name in ("__init__.py", f"__pycache__/__init__.{sys.implementation.cache_tag}.pyc")
)


def make_recording_chain(ran):
    """Return a chain that notes each shard that it runs, with the threads that it may use."""
    return mock.Mock(run=lambda shard: ran.append((shard, get_allowed_threads())) or {})


@pytest.mark.parametrize(
    ("costs", "cores", "expected"),
    [
        ([600], 8, [8]),
        ([600, 600, 600], 8, [3, 3, 3]),
        ([3600, 60], 2, [2, 1]),
        ([10] * 64, 8, [1] * 64),
        ([600, 0], 1, [1, 1]),
        ([0, 0], 4, [2, 2]),
    ],
)
def test_a_shard_gets_its_share_of_the_cores(costs, cores, expected):
    assert list(count_threads(dict(enumerate(costs)), cores).values()) == expected


@pytest.mark.parametrize(("workers", "expected"), [(None, 4), (1, 1), (3, 3), (20, 4)])
def test_one_shard_gets_a_thread_for_each_worker_that_has_a_core(monkeypatch, workers, expected):
    monkeypatch.setattr(local, "count_usable_cores", lambda: 4)
    monkeypatch.setattr("pipelines.executors.beam_executor.count_usable_cores", lambda: 4)
    monkeypatch.setattr(local.lean_imports, "keep_arrow_from_pandas", lambda schemas: None)
    ran, executor = [], LocalExecutor(JobOptions("out", workers))
    executor.run_in_driver(make_recording_chain(ran), {"a": 600.0})
    assert ran == [("a", expected)]


def test_only_local_workers_get_more_than_one_thread():
    ran = []
    chain = make_recording_chain(ran)
    list(beam_internals.LocalShardFn(chain, {"a": 3}).process("a"))
    list(ShardFn(chain).process("a"))
    assert ran == [("a", 3), ("a", 1)]


def test_a_worker_that_is_done_takes_the_costliest_shards_that_are_left(monkeypatch):
    claims, ran = ShardClaims({"own": 1, "small": 2, "taken": 9, "large": 5}), []
    monkeypatch.setattr(beam_internals.LocalShardFn, "claims", claims)
    if not (child := os.fork()):
        os._exit(not claims.claim("taken"))
    assert os.waitpid(child, 0)[1] == 0
    worker = beam_internals.LocalShardFn(make_recording_chain(ran))
    assert list(worker.process("own")) == ["own"]
    worker.finish_bundle()
    assert not list(worker.process("large"))
    assert [shard for shard, _ in ran] == ["own", "large", "small"]


def test_beam_is_needed_for_several_shards_or_any_flag():
    assert not LocalExecutor(JobOptions("out")).needs_beam({"a": 1})
    assert LocalExecutor(JobOptions("out")).needs_beam({"a": 1, "b": 1})
    assert LocalExecutor(JobOptions("out", beam_args=("--runner=direct",))).needs_beam({"a": 1})


@pytest.mark.slow
def test_hidden_packages_are_not_loaded_and_can_be_afterwards():
    pytest.importorskip("pandas")
    code = """
import sys, pyarrow as pa
from pipelines.executors import lean_imports
lean_imports.keep_arrow_from_pandas([])
lean_imports.import_beam_without_extras()
table = pa.Table.from_pylist([{"a": 1}], pa.schema({"a": pa.int8()}))
assert "apache_beam" in sys.modules and "pandas" not in sys.modules and "boto3" not in sys.modules
assert table.to_pandas()["a"].tolist() == [1]
"""
    subprocess.run([sys.executable, "-c", code], check=True)


@pytest.mark.slow
def test_one_file_needs_no_slow_import_and_gives_beams_audio(tmp_path, corpus, local_run):
    code = make_open_hook(SLOW_IMPORTS, "os._exit(9)")
    env = env_with_hook(tmp_path, code)
    run_cli("dereverb", corpus / "s0/u00.wav", "-o", tmp_path / "out", env=env)
    assert read_audio_bytes(tmp_path / "out") == {"u00": read_audio_bytes(local_run)["s0/u00"]}


@pytest.mark.slow
def test_a_file_that_ends_the_only_worker_is_a_row(tmp_path, corpus):
    env = env_with_hook(tmp_path, make_open_hook("u00.wav", "os._exit(1)"))
    run_cli("dereverb", corpus / "s0/u00.wav", "-o", tmp_path / "out", env=env, status=1)
    assert "crashed its worker" in read_rows_by_id(tmp_path / "out", "failures")["u00"]["reason"]


@pytest.mark.slow
def test_a_column_of_nanoseconds_is_kept(tmp_path, corpus):
    pytest.importorskip("pandas")
    times = pa.array([1_700_000_000_123_456_789], pa.timestamp("ns"))
    audio = [{"bytes": (corpus / "s0/u00.wav").read_bytes(), "path": "a.wav"}]
    pq.write_table(pa.table({"audio": audio, "recorded": times}), tmp_path / "in.parquet")
    run_cli("dereverb", tmp_path / "in.parquet", "-o", tmp_path / "out")
    assert pq.read_table(tmp_path / "out/audio")["recorded"].combine_chunks() == times


@pytest.mark.parametrize("changed", [False, True])
def test_an_early_driver_is_used_only_in_the_same_environment(monkeypatch, changed):
    monkeypatch.delitem(sys.modules, "transforms.chain")
    with driver_process.start_driver_early(verbose=False):
        (early,) = driver_process._waiting
        if changed:
            monkeypatch.setenv("KPFCP_TEST_CHANGE", "1")
        driver = driver_process.start_driver(verbose=False)
        assert (driver is not early) == (early.poll() is not None) == changed
        driver.stop()


def test_an_early_driver_that_gets_no_job_is_stopped(monkeypatch):
    monkeypatch.delitem(sys.modules, "transforms.chain")
    with pytest.raises(KeyError), driver_process.start_driver_early(verbose=False):
        (early,) = driver_process._waiting
        raise KeyError
    assert early.poll() is not None
