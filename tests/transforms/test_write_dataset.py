"""`WriteDataset` takes any utterances, survives retries and reruns, and harms no other file."""

import datetime
import os
import shutil
from pathlib import Path

import apache_beam as beam
import duckdb
import fsspec
import numpy as np
import pytest
from apache_beam.runners.portability.fn_api_runner import FnApiRunner

from kpfcp_core.errors import InputError
from tests.support import RATE, decode_cell, read_rows, read_rows_by_id, run_cli_without_beam
from transforms import Dereverberate, ReadAudio, ReadCorpus, Utterance, WriteDataset

TONE = np.sin(np.arange(RATE // 10) / 5).astype(np.float32) / 2


@pytest.fixture(autouse=True)
def in_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def make(name, audio=TONE, **columns):
    return Utterance(name, audio, RATE, columns=columns)


def write(utterances, output="out", runner=None, **options):
    with beam.Pipeline(runner or FnApiRunner()) as pipeline:
        pipeline | beam.Create(utterances, reshuffle=False) | WriteDataset(output, **options)


def read_files(folder):
    return {path: path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}


def test_own_utterances_get_one_schema_and_bad_ones_are_failures():
    day = datetime.date(2020, 1, 2)
    write(
        [
            make("a", n=1, mixed=1, day=None, source="mine", vector=np.ones(2, np.float32)),
            make("b", np.int16(np.stack([TONE, TONE], 1) * 2**15), n=2.5, mixed="x", day=day),
            make("b", TONE / 2),
            make("nan", TONE * np.nan),
            make("none", None),
        ]
    )
    query = "SELECT n, mixed, day, input_source, vector, channels FROM 'out/audio/*.parquet'"
    assert duckdb.sql(f"{query} ORDER BY n").fetchall() == [
        (1.0, "1", None, "mine", [1.0, 1.0], 1),
        (2.5, "x", day, None, None, 2),
        (None, None, None, None, None, 1),
    ]
    rows, failures = read_rows_by_id("out"), read_rows_by_id("out", "failures")
    assert list(rows) == ["a", "b", "b~2"] and list(failures) == ["nan", "none"]
    assert np.allclose(decode_cell(rows["a"]["audio"]), TONE, atol=1e-6)
    assert "NaN" in failures["nan"]["reason"] and "no audio" in failures["none"]["reason"]
    assert "2 failed" in run_cli_without_beam("export", "out", "-o", "files")
    assert len(list(Path("files").rglob("*.wav"))) == 3


@pytest.mark.slow
def test_hugging_face_and_the_report_open_it():
    import datasets

    write([make("a", split="train"), make("b", split="dev-clean"), make("c", split="train")])
    loaded = datasets.load_dataset("out", cache_dir="cache")
    assert {x: sorted(loaded[x]["id"]) for x in loaded} == {"train": ["a", "c"], "dev_clean": ["b"]}
    run_cli_without_beam("report", "out")
    assert "3 utterances" in Path("out/report.html").read_text()


def test_repeated_bundles_and_elements_double_no_row():
    write([make("old")])
    repeating = FnApiRunner(bundle_repeat=1)
    write([make("a"), make("b"), make("a"), make("bad", None)], runner=repeating, overwrite=True)
    assert [row["id"] for row in read_rows("out")] == ["a", "b"]
    assert [row["id"] for row in read_rows("out", "failures")] == ["bad"]
    assert not Path("out/.kpfcp-staging").exists()


def test_a_rerun_replaces_the_rows_of_its_ids_and_keeps_the_others():
    write([make("a", n=1), make("b", n=1), make("c", None), make("d", None)], shards=1)
    write([make("b", n=2), make("c", n=None)], shards=1)
    write([], shards=1)
    assert [(x["id"], x["n"]) for x in read_rows("out")] == [("a", 1), ("b", 2), ("c", None)]
    assert list(read_rows_by_id("out", "failures")) == ["d"]
    before = read_files("out/audio")
    with pytest.raises(Exception, match=r"column 'n', as string, and .* had it as int64"):
        write([make("a", n="one")], shards=1)
    with pytest.raises(InputError, match=r"shards was 1, and is now 64.*overwrite=True"):
        write([make("a", n=1)])
    assert read_files("out/audio") == before


def test_an_empty_input_gives_an_empty_dataset_at_a_url():
    write([], "memory://empty/out")
    write([make("a")], "memory://empty/out")
    fs = fsspec.filesystem("memory")
    assert len(fs.ls("empty/out/audio")) == 1 and fs.exists("empty/out/failures/none.parquet")
    assert not fs.find("empty/out/.kpfcp-staging")
    fs.rm("empty", recursive=True)


def test_it_and_a_command_take_over_each_others_dataset_only_if_told(corpus):
    command = ["dereverb", corpus / "s0/u00.wav", "-o", "out", "--method", "observed"]
    run_cli_without_beam(*command, "--format", "wav")
    Path("out/notes.txt").write_text("mine")
    with pytest.raises(InputError, match="holds a dataset of `kpfcp dereverb`"):
        write([make("a")])
    with beam.Pipeline(FnApiRunner()) as pipeline:
        dry = pipeline | beam.Create([make("a")]) | Dereverberate("observed")
        dry | WriteDataset("out", overwrite=True)
    assert list(read_rows_by_id("out")) == ["a"] and not list(Path("out").rglob("*.wav"))
    assert "written_by was WriteDataset" in run_cli_without_beam(*command, status=2)
    assert "1 done, 0 failed, 0 left" in run_cli_without_beam("status", "out")
    run_cli_without_beam(*command, "--overwrite")
    assert list(read_rows_by_id("out")) == ["u00"] and Path("out/notes.txt").exists()


def test_it_never_writes_over_its_input(corpus):
    shutil.copytree(corpus / "s0", "recordings/audio")
    options = ["--method", "observed", "--format", "wav"]
    run_cli_without_beam("dereverb", "recordings/audio/u00.wav", "-o", "out", *options)
    os.symlink("out", "link")
    Path("list.txt").write_text("link/audio/u00.wav\n")
    before = read_files("out") | read_files("recordings")
    for source, output, message in [
        ("out", "link", "is the input"),
        ("list.txt", "out", "lies where the output goes"),
        ("recordings/audio", "recordings", "lies where the output goes"),
        (corpus, "recordings", "kpfcp did not write it"),
    ]:
        with pytest.raises(InputError, match=message):
            beam.Pipeline(FnApiRunner()) | ReadCorpus(source) | WriteDataset(output, overwrite=True)
    pipeline = beam.Pipeline(FnApiRunner())
    loaded = pipeline | beam.Create(["link/audio/u00.wav"]) | ReadAudio()
    loaded | WriteDataset("out", overwrite=True)
    with pytest.raises(Exception, match="lies where the output goes"):
        pipeline.run().wait_until_finish()
    assert read_files("out") | read_files("recordings") == before
