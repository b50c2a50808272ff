"""The real local runner survives killed processes, and stops cleanly on a full disk."""

import os
import resource
import shutil
import signal
from unittest import mock

import psutil
import pytest

from tests.support import (
    ONE_FILE_SHARDS,
    env_with_hook,
    filter_alive,
    list_markers,
    make_open_hook,
    read_audio_bytes,
    read_rows_by_id,
    run_cli,
    run_cli_without_beam,
    start_cli,
    wait_for,
)

pytestmark = pytest.mark.slow

METHOD = ["--method", "refined"]
"""A job that names no method also prints a note on the better one."""


def start_stalled_job(tmp_path, corpus):
    """Start a job that finishes some shards and hangs in another. Return it and its children."""
    stall = (
        f"os.path.exists('{tmp_path}/stalled') or (os.mkdir('{tmp_path}/stalled'), time.sleep(300))"
    )
    arguments = ["dereverb", corpus, "-o", tmp_path / "out", *ONE_FILE_SHARDS, "--workers", 1]
    job = start_cli(
        *arguments, *METHOD, env=env_with_hook(tmp_path, make_open_hook("u08.wav", stall))
    )
    wait_for(lambda: (tmp_path / "stalled").exists() and list_markers(tmp_path / "out"))
    return job, psutil.Process(job.pid).children(recursive=True)


def test_after_kill_9_the_same_command_finishes_with_more_inputs_and_workers(
    tmp_path, corpus, local_run
):
    folder, out = shutil.copytree(corpus, tmp_path / "in"), tmp_path / "out"
    job, children = start_stalled_job(tmp_path, folder)
    addresses = {x.laddr.ip for p in children for x in p.net_connections() if x.status == "LISTEN"}
    assert addresses and addresses <= {"127.0.0.1", "::ffff:127.0.0.1"}
    job.kill()
    job.communicate()
    wait_for(lambda: not filter_alive(children), 10)
    finished = {path: path.stat().st_mtime_ns for path in out.glob("audio/*")}
    assert 0 < len(read_rows_by_id(out)) < 12
    shutil.copy(folder / "s0/u00.wav", folder / "added.wav")
    run_cli("dereverb", folder, "-o", out, *METHOD, *ONE_FILE_SHARDS, "--workers", 2)
    expected = read_audio_bytes(local_run)
    assert read_audio_bytes(out) == expected | {"added": expected["s0/u00"]}
    assert all(path.stat().st_mtime_ns == stamp for path, stamp in finished.items())


@pytest.mark.parametrize("signal_number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_stops_everything_with_one_line(tmp_path, corpus, signal_number):
    job, children = start_stalled_job(tmp_path, corpus)
    job.send_signal(signal_number)
    printed, _ = job.communicate(timeout=10)
    assert job.returncode == 130
    assert printed.count("\n") == 1
    assert "same command" in printed
    wait_for(lambda: not filter_alive(children), 5)


def test_a_file_that_crashes_its_worker_is_a_row_and_its_neighbours_are_done(tmp_path, corpus):
    env = env_with_hook(tmp_path, make_open_hook("u04.wav", "os.kill(os.getpid(), 11)"))
    run_cli("dereverb", corpus / "s0", "-o", tmp_path / "out", "--workers", 1, env=env, status=1)
    assert list(read_rows_by_id(tmp_path / "out")) == ["u00", "u02", "u06", "u08", "u10"]
    assert (
        "crashed its worker (Segmentation"
        in read_rows_by_id(tmp_path / "out", "failures")["u04"]["reason"]
    )


def test_a_full_disk_stops_the_job_and_blames_no_file(tmp_path, corpus):
    def limit_file_size():  # writes fail past 20 kB, as they would on a full disk
        resource.setrlimit(resource.RLIMIT_FSIZE, (20_000, 20_000))

    arguments = ["dereverb", corpus, "-o", tmp_path / "out", "--format", "wav", "--workers", 1]
    with mock.patch("tests.support._run_shards_here", side_effect=KeyboardInterrupt):
        run_cli_without_beam(*arguments, *METHOD, status=130)  # copies the weights in time
    env = os.environ | {"PYTHONDONTWRITEBYTECODE": "1"}
    printed = run_cli(*arguments, *METHOD, status=1, preexec_fn=limit_file_size, env=env)
    assert printed.startswith(f"Error: cannot write {tmp_path}/out/audio/")
    assert printed.endswith(".wav: File too large\n")
    assert not read_rows_by_id(tmp_path / "out", "failures")
    assert not list((tmp_path / "out").rglob("*.wav"))


@pytest.mark.parametrize("flags", [[], ["--", "--direct_running_mode=multi_threading"]])
def test_workers_that_are_not_forks_give_the_same_audio(tmp_path, corpus, local_run, flags):
    """A second thread forbids forking, as any system but Linux does."""
    code = "import threading; threading.active_count = lambda: 2"
    env = None if flags else env_with_hook(tmp_path, code)
    run_cli("dereverb", corpus, "-o", tmp_path / "out", "--workers", 2, *flags, env=env)
    assert read_audio_bytes(tmp_path / "out") == read_audio_bytes(local_run)
