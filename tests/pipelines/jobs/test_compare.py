"""Tests of jobs that run several methods, each with its own settings."""

import json
import shutil
import tracemalloc

import apache_beam as beam
import numpy as np
import pytest
import soundfile as sf
from apache_beam.testing.util import assert_that

from kpfcp_core import dereverberate
from tests.support import RATE, decode_cell, read_rows, read_run_file, run_cli_without_beam
from transforms import Dereverberate, Utterance

GENTLE = "refined+keep_room=0.5+max_attenuation=12"
METHODS = ["gtcrn", "refined", GENTLE]
CHEAP = ["--methods", "observed,gtcrn+max_attenuation=6"]


@pytest.fixture
def folder(tmp_path, mixture):
    (tmp_path / "in").mkdir()
    for index, name in enumerate("ab"):
        sf.write(tmp_path / f"in/{name}.wav", mixture[4000 * index :][: RATE // 2], RATE)
    return tmp_path / "in"


def dry(source, out, *options, **status):
    return run_cli_without_beam("dereverb", source, "-o", out, *options, **status)


def list_files(folder):
    return sorted(str(x.relative_to(folder)) for x in folder.rglob("*.wav"))


def test_each_method_runs_with_its_own_settings_and_rows_record_them(folder, tmp_path):
    out, options = tmp_path / "out", ["--methods", ",".join(METHODS), "--max-attenuation", 30]
    dry(folder / "a.wav", out, *options)
    assert "1 done, 0 failed, 1 already done" in dry(folder, out, *options[:2])
    settings = {"gtcrn": (None, 30), "refined": (0.3, 30), GENTLE: (0.5, 12)}
    assert [row["method"] for row in read_rows(out)] == METHODS * 2
    for row in read_rows(out):
        keep_room_s, limit_db = settings[row["method"]]
        assert (row["keep_room_s"], row["max_attenuation_db"]) == (keep_room_s, limit_db)
        drying = {"keep_room_s": keep_room_s, "max_attenuation_db": limit_db}
        audio, method = sf.read(row["source"])[0], row["method"].partition("+")[0]
        expected = dereverberate(audio, RATE, method, **drying)
        np.testing.assert_allclose(decode_cell(row["audio"]), expected, atol=1e-4)
    assert "methods was" in dry(folder, out, "--methods", "gtcrn,refined", status=2)


def test_a_dataset_begun_without_the_settings_columns_resumes_without_them(folder, tmp_path):
    out = tmp_path / "out"
    dry(folder / "a.wav", out, "--method", "gtcrn")
    run = read_run_file(out)
    run["settings"]["max_attenuation_db"] = 6.0  # as a release before those columns wrote it
    (out / "_run.json").write_text(json.dumps(run))
    dry(folder, out, "--method", "gtcrn", "--max-attenuation", 6)
    assert [list(row)[-1] for row in read_rows(out)] == ["gain_db"] * 2


def test_files_have_a_folder_for_each_method_and_are_remade_pruned_and_cleared(folder, tmp_path):
    out, options = tmp_path / "out", [*CHEAP, "--format", "wav"]
    names = [f"audio/{x}/{y}.wav" for x in ("gtcrn+max_attenuation=6", "observed") for y in "ab"]
    dry(folder, out, *options)
    assert list_files(out) == names == sorted(row["path"] for row in read_rows(out, "index"))
    (out / names[1]).unlink()
    assert "1 done, 0 failed, 1 already done" in dry(folder, out, *options)
    assert list_files(out) == names
    shutil.move(folder / "b.wav", tmp_path / "b.wav")
    dry(folder, out, *options, "--prune")
    assert list_files(out) == names[::2]
    (out / names[1]).write_text("mine")
    assert "kpfcp did not write it" in dry(tmp_path / "b.wav", out, *options, status=2)
    dry(folder, out, "--method", "observed", "--format", "wav", "--overwrite")
    assert list_files(out) == ["audio/a.wav", names[1]]


@pytest.mark.parametrize("container", ["parquet", "flac"])
def test_every_method_s_output_is_exported_and_is_an_input(folder, tmp_path, container):
    dry(folder, tmp_path / "out", *CHEAP, "--format", container)
    run_cli_without_beam("export", tmp_path / "out", "-o", tmp_path / "files")
    ids = [f"{x}/{y}" for x in ("gtcrn+max_attenuation=6", "observed") for y in "ab"]
    assert list_files(tmp_path / "files") == [f"{x}.wav" for x in ids]
    dry(tmp_path / "out", tmp_path / "again", "--method", "observed")
    assert [row["id"] for row in read_rows(tmp_path / "again")] == ids
    for row in read_rows(tmp_path / "again"):
        assert "max_attenuation_db" not in row
        exported = sf.read(tmp_path / f"files/{row['id']}.wav", dtype="float32")[0]
        assert np.array_equal(decode_cell(row["audio"]), exported)


@pytest.mark.slow
def test_a_long_recording_s_outputs_are_not_in_memory_together(tmp_path, monkeypatch):
    monkeypatch.setattr("transforms.storage.parquet._GROUP_BYTES", 1 << 20)  # less than one output
    audio = np.random.default_rng(0).integers(-9000, 9000, (46 * RATE, 2), np.int16)
    sf.write(tmp_path / "long.wav", audio, RATE)

    def measure_peak(count):
        methods = ",".join(f"observed+max_attenuation={k}" for k in range(count))
        tracemalloc.start()
        try:
            dry(tmp_path / "long.wav", tmp_path / str(count), "--methods", methods)
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    dry(tmp_path / "long.wav", tmp_path / "0", "--method", "observed")  # it loads the libraries
    assert measure_peak(5) < measure_peak(2) + audio.nbytes
    rows = read_rows(tmp_path / "5")
    assert [np.array_equal(decode_cell(x["audio"]) * 32768, audio) for x in rows] == [True] * 5


@pytest.mark.parametrize(
    ("output", "options", "message"),
    [
        ("dry.wav", CHEAP, "name a folder to compare several"),
        ("out", [*CHEAP, "--format", "same"], "--format parquet, wav or flac"),
        ("out", [*CHEAP, "--method", "wpe"], "not both"),
        ("out", ["--methods", "wpe,"], "unknown method ''"),
        ("out", ["--methods", "refined,wpe+keep_room=0.2"], "wpe cannot keep"),
    ],
)
def test_what_cannot_be_compared_is_refused(folder, tmp_path, output, options, message):
    source = folder / "a.wav" if output.endswith(".wav") else folder
    assert message in dry(source, tmp_path / output, *options, status=2)
    assert not (tmp_path / output).exists()


def test_a_single_file_takes_one_method_with_settings(folder, tmp_path):
    dry(folder / "a.wav", tmp_path / "dry.wav", "--methods", "default+max_attenuation=0")
    assert np.array_equal(sf.read(tmp_path / "dry.wav")[0], sf.read(folder / "a.wav")[0])


@pytest.mark.slow
def test_the_ptransform_takes_the_same_names(mixture):
    audio = mixture[: RATE // 2]
    expected = dereverberate(audio, RATE, "refined", keep_room_s=0.5, max_attenuation_db=12)

    def check(utterances):
        (outputs,) = (x.outputs for x in utterances)
        assert list(outputs) == METHODS
        assert np.array_equal(outputs[GENTLE], expected)

    with beam.Pipeline("FnApiRunner") as pipeline:
        inputs = pipeline | beam.Create([Utterance("a", audio, RATE)])
        assert_that(inputs | Dereverberate(*METHODS, max_attenuation_db=3), check)
