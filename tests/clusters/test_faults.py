"""When the real clients meet failing servers, no file is blamed and no row is lost."""

import itertools
from unittest import mock

import pytest

from pipelines.executors import supervisor
from pipelines.executors.local import LocalExecutor
from tests.support import (
    ONE_FILE_SHARDS,
    read_audio_bytes,
    read_rows_by_id,
    run_cli,
    run_cli_without_beam,
)
from transforms import storage
from transforms.storage.dataset import Dataset

FAULTS = [(503, "SlowDown"), (400, "ExpiredToken"), (403, "AccessDenied")]


@pytest.fixture
def run(store, tmp_path, corpus):
    names = ["u00.wav", "u02.wav"]
    for name in names:
        store.put(f"in/{name}", (corpus / "s0" / name).read_bytes())
    (tmp_path / "l.txt").write_text("".join(f"{store.url}/in/{name}\n" for name in names))
    arguments = ["dereverb", tmp_path / "l.txt", "-o", tmp_path / "out", "--method", "observed"]
    return lambda status=0: run_cli_without_beam(*arguments, status=status)


@pytest.mark.parametrize("fault", FAULTS)
def test_a_fault_in_a_download_is_no_failure_row(store, run, tmp_path, fault):
    download = storage.file_cache.download

    def fail_download(url, path):
        store.middleware.fail_requests("", "u02.wav", 1000, *fault)
        download(url, path)

    with mock.patch.object(storage.file_cache, "download", fail_download):
        printed = run(status=1)
    assert f"cannot read {store.url}/in/u02.wav" in printed
    assert "No such file" not in printed
    assert not read_rows_by_id(tmp_path / "out", "failures")
    if fault[0] == 403:  # one forbidden object does not hold up the others
        assert list(read_rows_by_id(tmp_path / "out")) == ["u00"]
    store.middleware.fail_requests("", "", 0)
    run()
    assert list(read_rows_by_id(tmp_path / "out")) == ["u00", "u02"]


@pytest.mark.parametrize("fault", [*FAULTS, (404, "NoSuchKey")])
def test_a_fault_while_a_resume_is_planned_loses_nothing(store, run, tmp_path, fault):
    run()
    before = read_audio_bytes(tmp_path / "out")
    store.middleware.fail_requests("", "in/u0", 1000, *fault)
    if fault[0] in (403, 404):
        assert "missing or unreachable, whose rows are kept: 2" in run()
    else:
        assert f"cannot reach {store.url}/in/u0" in run(status=1)
    assert read_audio_bytes(tmp_path / "out") == before
    assert not read_rows_by_id(tmp_path / "out", "failures")
    store.middleware.fail_requests("", "", 0)
    assert "0 done, 0 failed, 2 already done" in run()


def test_an_object_that_is_not_there_is_a_failure_row(store, run, tmp_path):
    with open(tmp_path / "l.txt", "a") as file:
        file.write(f"{store.url}/in/absent.wav\n")
    assert "2 done, 1 failed" in run(status=1)
    assert "No such file" in read_rows_by_id(tmp_path / "out", "failures")["absent"]["reason"]


def test_a_web_server_that_is_down_is_no_missing_file(on_web):
    with (
        mock.patch("aiohttp.ClientSession._request", side_effect=TimeoutError),
        pytest.raises(storage.StorageError, match="TimeoutError"),
    ):
        storage.stat(f"{on_web.url}/a.wav")


def test_a_whole_job_on_gcs(on_gcs, tmp_path, corpus, local_run):
    for path in corpus.glob("*/*.wav"):
        on_gcs.put(f"in/{path.relative_to(corpus)}", path.read_bytes())
    run_cli("dereverb", "gs://bucket/in", "-o", "gs://bucket/out", "--workers", 1)
    assert "12 already done" in run_cli_without_beam(
        "dereverb", "gs://bucket/in", "-o", "gs://bucket/out"
    )
    run_cli_without_beam("dereverb", "gs://bucket/out", "-o", tmp_path, "--method", "observed")
    assert read_audio_bytes(tmp_path) == read_audio_bytes(local_run)


def test_polling_the_progress_never_stops_the_work(tmp_path, corpus):
    """The executor is a stand-in that polls between shards, as a real one does while it waits."""
    polls = itertools.count()

    def run_shards(executor, chain, shards, poll):
        for shard in shards:
            chain.run(shard)
            poll()
            next(polls)

    with (
        mock.patch("tests.support._run_shards_here", supervisor.supervise),
        mock.patch.object(LocalExecutor, "run", run_shards),
        mock.patch.object(Dataset, "poll_done_shards", side_effect=storage.StorageError("503")),
    ):
        assert "12 done" in run_cli_without_beam(
            "dereverb", corpus, "-o", tmp_path, "--method", "observed", *ONE_FILE_SHARDS
        )
    assert next(polls) == 12
