"""Nothing lost and nothing doubled, when inputs, settings or the output folder change."""

import fcntl
import os
import shutil
from unittest import mock

import numpy as np
import pytest
import soundfile as sf

from pipelines.running.supervisor import deal
from tests.support import RATE, by_id, decode, quick
from transforms import storage


@pytest.fixture
def job(tmp_path, corpus):
    folder, out = shutil.copytree(corpus, tmp_path / "in"), tmp_path / "out"

    def run(*options, status=0):
        return quick("dereverb", folder, "-o", out, "--method", "observed", *options, status=status)

    return folder, out, run


def stamps(out):
    return {path: path.stat().st_mtime_ns for path in out.glob("audio/**/*.*")}


def test_only_new_inputs_are_done_and_ids_stay(job):
    folder, out, run = job
    run()
    before = stamps(out)
    sf.write(folder / "s0/u00.flac", np.ones(9) / 4, RATE)  # sorts before its namesake
    assert "13 inputs: 1 done, 0 failed, 12 already done" in run()
    assert before.items() < stamps(out).items()
    assert by_id(out)["s0/u00~2"]["source"].endswith(".flac")
    shutil.rmtree(folder / "s1")
    assert "other inputs: 6" in run()
    assert len(by_id(out)) == 13


@pytest.mark.parametrize("container", ["parquet", "wav"])
def test_a_changed_input_is_done_again_alone(job, container):
    folder, out, run = job
    run("--format", container)
    sf.write(folder / "s0/u02.wav", np.zeros(RATE), RATE)
    printed = run("--format", container)
    assert "1 done, 0 failed, 11 already done" in printed
    assert "had changed" in printed
    found = by_id(out, "audio" if container == "parquet" else "index")
    row = found["s0/u02"]
    assert len(found) == 12
    assert not (decode(row["audio"]) if "audio" in row else sf.read(out / row["path"])[0]).any()


def test_a_corrected_row_of_a_list_keeps_its_id(job):
    folder, out, _ = job
    for path in ("s0/u00.wav", "s1/u01.wav"):
        (folder / "l.csv").write_text(f"id,path\n007,{path}\n008,s0/u02.wav\n")
        printed = quick("dereverb", folder / "l.csv", "-o", out, "--method", "observed")
    assert "1 done, 0 failed, 1 already done" in printed
    assert list(by_id(out)) == ["007", "008"]
    assert by_id(out)["007"]["source"].endswith("u01.wav")


def test_a_crash_after_any_write_is_made_good(job):
    folder, out, run = job
    rename = storage._rename
    for allowed in range(100):
        shutil.rmtree(out, ignore_errors=True)
        shutil.copy(folder / "s0/u00.wav", folder / "s0/u02.wav")
        run()
        sf.write(folder / "s0/u02.wav", np.zeros(RATE), RATE)
        (folder / "new.wav").write_text("bad")
        writes = iter(range(allowed))

        def dying(draft, target, writes=writes):
            if next(writes, None) is None:
                raise KeyboardInterrupt
            rename(draft, target)

        with mock.patch.object(storage, "_rename", dying):
            try:
                run(status=130)
            except AssertionError:  # it got through without a crash
                break
        run(status=1)
        assert len(by_id(out)) == 12
        assert not decode(by_id(out)["s0/u02"]["audio"]).any()
        assert list(by_id(out, "failures")) == ["new"]
        (folder / "new.wav").unlink()
    assert allowed >= 7


def test_failures_are_retried_when_asked(job):
    _, out, run = job
    with mock.patch(
        "transforms.audio.decode._head", side_effect=PermissionError(13, "Permission denied")
    ):
        assert "Every input failed" in run(status=1)
    assert "0 done, 12 failed" in run(status=1)
    assert "12 done, 0 failed" in run("--retry-failed")
    assert (len(by_id(out)), len(by_id(out, "failures"))) == (12, 0)


def test_other_settings_are_refused_and_overwrite_spares_the_users_files(job):
    _, out, run = job
    run("--format", "wav")
    printed = run("--format", "wav", "--k1", 5, status=2)
    assert "filter.k1 was 9, and is now 5" in printed
    assert "k2" not in printed
    mine = [out / "notes.txt", out / "audio/s0/mine.wav", out / "index/mine.parquet"]
    for path in mine:
        path.write_text("mine")
    run("--format", "flac", "--overwrite")
    assert all(path.read_text() == "mine" for path in mine)
    assert (len(list(out.rglob("*.wav"))), len(list(out.rglob("*.flac")))) == (1, 12)


def test_a_folder_that_is_not_ours_is_left_alone(job):
    folder, out, run = job
    (out / "audio").mkdir(parents=True)
    shutil.copy(folder / "s0/u00.wav", out / "audio/a.wav")
    assert "did not write it" in run("--overwrite", status=2)
    assert "where the output goes" in quick("dereverb", out / "audio", "-o", out, status=2)
    assert "is the input" in quick("dereverb", folder, "-o", folder, status=2)
    (out / "_run.json").write_text('{"format_version": 99}')
    assert "newer kpfcp" in run("--overwrite", status=2)
    assert sorted(path.name for path in out.rglob("*")) == ["_run.json", "a.wav", "audio"]


def test_two_commands_cannot_share_an_output(job):
    _, out, run = job
    out.mkdir()
    handle = os.open(out, os.O_RDONLY)
    fcntl.flock(handle, fcntl.LOCK_EX)
    assert "another kpfcp command" in run(status=2)
    os.close(handle)


def test_no_inputs_and_no_place_to_write(job, tmp_path):
    folder, out, run = job
    out.write_text("a file")
    assert "it is a file" in run(status=1)
    assert "cannot write" in quick("dereverb", folder, "-o", out / "below", status=1)
    (tmp_path / "empty").mkdir()
    (tmp_path / "empty/a.txt").touch()
    assert "no audio was found" in quick(
        "dereverb", tmp_path / "empty", "-o", tmp_path / "x", status=2
    )


def test_dealing_evens_out_mixed_lengths():
    shards = {"long": (1, 100.0)} | {f"short{i}": (1, 10.0) for i in range(10)}
    order = deal(shards, 2)
    assert sorted(filter(None, order)) == sorted(shards)
    assert [sum(shards[x][1] for x in order[i::2] if x) for i in (0, 1)] == [100, 100]
