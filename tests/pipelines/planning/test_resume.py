"""Nothing is lost and nothing is doubled when inputs, settings or the output folder change."""

import fcntl
import json
import os
import shutil
from unittest import mock

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import soundfile as sf

from tests.support import RATE, decode_cell, read_rows_by_id, run_cli_without_beam


@pytest.fixture
def job(tmp_path, corpus):
    folder, out = shutil.copytree(corpus, tmp_path / "in"), tmp_path / "out"

    def run(*options, status=0):
        return run_cli_without_beam(
            "dereverb", folder, "-o", out, "--method", "observed", *options, status=status
        )

    return folder, out, run


def read_mtimes(out):
    return {path: path.stat().st_mtime_ns for path in out.glob("audio/**/*.*")}


def test_only_new_inputs_are_done_and_ids_stay(job):
    folder, out, run = job
    run()
    before = read_mtimes(out)
    sf.write(folder / "s0/u00.flac", np.ones(9) / 4, RATE)  # sorts before the file with the same id
    assert "13 inputs: 1 done, 0 failed, 12 already done" in run()
    assert before.items() < read_mtimes(out).items()
    assert read_rows_by_id(out)["s0/u00~2"]["source"].endswith(".flac")
    shutil.rmtree(folder / "s1")
    assert "other inputs: 6" in run()
    assert len(read_rows_by_id(out)) == 13


@pytest.mark.parametrize("container", ["parquet", "wav"])
def test_a_changed_input_is_done_again_alone(job, container):
    folder, out, run = job
    run("--format", container)
    sf.write(folder / "s0/u02.wav", np.zeros(RATE), RATE)
    printed = run("--format", container)
    assert "1 done, 0 failed, 11 already done" in printed
    assert "had changed" in printed
    table = read_rows_by_id(out, "audio" if container == "parquet" else "index")
    row = table["s0/u02"]
    assert len(table) == 12
    assert not (
        decode_cell(row["audio"]) if "audio" in row else sf.read(out / row["path"])[0]
    ).any()


def test_a_corrected_row_of_a_manifest_keeps_its_id(job):
    folder, out, _ = job
    for path in ("s0/u00.wav", "s1/u01.wav"):
        (folder / "l.csv").write_text(f"id,path\n007,{path}\n008,s0/u02.wav\n")
        printed = run_cli_without_beam(
            "dereverb", folder / "l.csv", "-o", out, "--method", "observed"
        )
    assert "1 done, 0 failed, 1 already done" in printed
    assert list(read_rows_by_id(out)) == ["007", "008"]
    assert read_rows_by_id(out)["007"]["source"].endswith("u01.wav")


@pytest.mark.parametrize("container", ["parquet", "wav"])
def test_moved_sources_keep_their_rows_and_are_not_redone_when_they_return(job, container):
    folder, out, _ = job
    (folder / "l.txt").write_text("s0/u00.wav\ns0/u02.wav\n")
    arguments = ["dereverb", folder / "l.txt", "-o", out, "--format", container]
    run_cli_without_beam(*arguments, "--method", "observed")
    before = read_mtimes(out)
    (folder / "s0").rename(folder / "moved")
    printed = run_cli_without_beam(*arguments, "--method", "observed", "--retry-failed")
    assert "missing or unreachable, whose rows are kept: 2" in printed
    (folder / "moved").rename(folder / "s0")
    assert "0 done, 0 failed, 2 already done" in run_cli_without_beam(
        *arguments, "--method", "observed"
    )
    assert read_mtimes(out) == before and not read_rows_by_id(out, "failures")


@pytest.mark.parametrize("container", ["parquet", "wav"])
def test_a_corrupt_source_keeps_its_rows_until_it_is_repaired(job, container):
    folder, out, run = job
    run("--format", container)
    before = read_mtimes(out)
    (folder / "s0/u02.wav").write_text("junk")
    for more in ([], [], ["--retry-failed"]):
        printed = run("--format", container, *more, status=1)
        assert "now unreadable, whose earlier rows are kept: 1" in printed
        assert "Kept as it was: s0/u02" in printed
        assert read_mtimes(out) == before and not read_rows_by_id(out, "failures")
    shutil.copy(folder / "s0/u00.wav", folder / "s0/u02.wav")
    assert "1 done, 0 failed, 11 already done" in run("--format", container)


@pytest.mark.parametrize("row", ["a,typo.wav,0", "a,l.csv,0", "a,s0/u00.wav,99"])
def test_a_row_of_a_manifest_that_goes_wrong_keeps_its_audio(job, row):
    folder, out, _ = job
    arguments = ["dereverb", folder / "l.csv", "-o", out, "--method", "observed"]
    (folder / "l.csv").write_text("id,path,start\na,s0/u00.wav,0\n")
    run_cli_without_beam(*arguments)
    before = read_rows_by_id(out)
    (folder / "l.csv").write_text(f"id,path,start\n{row}\n")
    assert "rows are kept: 1" in run_cli_without_beam(*arguments, status=int("typo" not in row))
    assert read_rows_by_id(out) == before


def test_a_rewritten_table_keeps_each_id_with_its_own_audio(job):
    folder, out, _ = job
    clips = {x: (folder / f"s0/u0{2 * at}.wav").read_bytes() for at, x in enumerate("abcd")}
    for names in ("abc", "bcd", "bcd", "dab"):
        audio = [{"bytes": clips[name], "path": None} for name in names]
        if names != "bcd" or "d" not in read_rows_by_id(out):
            pq.write_table(pa.table({"id": list(names), "audio": audio}), folder / "t.parquet")
        printed = run_cli_without_beam(
            "dereverb", folder / "t.parquet", "-o", out, "--method", "observed"
        )
        assert printed.startswith("3 inputs")
        assert set(read_rows_by_id(out)) == {*"abc", *names} | ({"d"} if names != "abc" else set())
        for name, row in read_rows_by_id(out).items():
            assert np.array_equal(decode_cell(row["audio"]), decode_cell({"bytes": clips[name]}))


def test_scores_outlive_their_reference(job):
    folder, out, _ = job
    (folder / "l.csv").write_text("path,reference\ns0/u04.wav,s1/u05.wav\n")
    arguments = ["evaluate", folder / "l.csv", "-o", out, "--methods", "observed"]
    run_cli_without_beam(*arguments)
    before = read_rows_by_id(out, "scores"), read_rows_by_id(out)
    (folder / "s1/u05.wav").write_text("junk")
    assert "its reference" in run_cli_without_beam(*arguments, status=1)
    (folder / "s1/u05.wav").unlink()
    run_cli_without_beam(*arguments, status=1)
    assert (read_rows_by_id(out, "scores"), read_rows_by_id(out)) == before


def test_a_file_that_was_absent_only_while_the_job_ran_is_done_by_the_next(job):
    _, out, run = job
    with mock.patch("transforms.audio.decode._read_head", side_effect=FileNotFoundError(2, "Gone")):
        run(status=1)
    assert "12 done, 0 failed" in run()
    assert not read_rows_by_id(out, "failures")


def test_a_failing_disk_blames_no_input(job):
    _, out, run = job
    with mock.patch(
        "transforms.audio.decode._read_head", side_effect=OSError(116, "Stale file handle")
    ):
        assert "Stale file handle" in run(status=1)
    assert not read_rows_by_id(out, "failures")
    assert "12 done, 0 failed" in run()


@pytest.mark.parametrize("pattern", ["", "/*/*.wav", "/**/*.wav"])
def test_a_folder_that_cannot_be_listed_is_named(job, pattern):
    folder, out, run = job
    run()
    scandir = os.scandir

    def forbidding(path):
        if str(path).endswith("s1"):
            raise PermissionError(13, "Permission denied")
        return scandir(path)

    with mock.patch("os.scandir", forbidding):
        printed = run_cli_without_beam("dereverb", f"{folder}{pattern}", "-o", out, status=2)
    assert f"cannot list {folder}/s1: Permission denied" in printed
    assert len(read_rows_by_id(out)) == 12


def test_one_file_is_replaced_only_by_a_whole_one(job):
    folder, _, _ = job
    arguments = ["dereverb", folder / "s0/u00.wav", "-o", folder / "dry.wav", "--overwrite"]
    run_cli_without_beam(*arguments, "--method", "observed")
    before = (folder / "dry.wav").read_bytes()
    sf.write(folder / "s0/u00.wav", np.r_[np.zeros(5 * RATE), np.nan], RATE, "FLOAT")
    run_cli_without_beam(*arguments, "--method", "observed", status=1)
    assert (folder / "dry.wav").read_bytes() == before


def test_format_1_killed_between_unlisting_an_item_and_removing_its_rows_doubles_nothing(job):
    _, out, run = job
    run()
    record = sorted(out.glob("_work/shards/*"))[0]
    record.write_text(json.dumps(json.loads(record.read_text())[1:]))
    assert "1 done, 0 failed, 11 already done" in run()
    assert len(read_rows_by_id(out)) == 12


def test_failures_are_retried_when_asked(job):
    _, out, run = job
    with mock.patch(
        "transforms.audio.decode._read_head", side_effect=PermissionError(13, "Permission denied")
    ):
        assert "Every input failed" in run(status=1)
    assert "0 done, 12 failed" in run(status=1)
    assert "12 done, 0 failed" in run("--retry-failed")
    assert (len(read_rows_by_id(out)), len(read_rows_by_id(out, "failures"))) == (12, 0)


def test_other_settings_are_refused_and_overwrite_spares_the_users_files(job):
    _, out, run = job
    run("--format", "wav")
    printed = run("--format", "wav", "--k1", 5, status=2)
    assert "filter.k1 was 9, and is now 5" in printed
    assert "k2" not in printed
    users_files = [out / "notes.txt", out / "audio/s0/mine.wav", out / "index/mine.parquet"]
    for path in users_files:
        path.write_text("mine")
    run("--format", "flac", "--overwrite")
    assert all(path.read_text() == "mine" for path in users_files)
    assert (len(list(out.rglob("*.wav"))), len(list(out.rglob("*.flac")))) == (1, 12)


def test_a_folder_that_is_not_ours_is_left_alone(job):
    folder, out, run = job
    (out / "audio").mkdir(parents=True)
    shutil.copy(folder / "s0/u00.wav", out / "audio/a.wav")
    assert "did not write it" in run("--overwrite", status=2)
    assert "where the output goes" in run_cli_without_beam(
        "dereverb", out / "audio", "-o", out, status=2
    )
    assert "is the input" in run_cli_without_beam("dereverb", folder, "-o", folder, status=2)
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
    assert "cannot write" in run_cli_without_beam("dereverb", folder, "-o", out / "below", status=1)
    (tmp_path / "empty").mkdir()
    (tmp_path / "empty/a.txt").touch()
    assert "no audio was found" in run_cli_without_beam(
        "dereverb", tmp_path / "empty", "-o", tmp_path / "x", status=2
    )
