"""The public transforms give the rows that the commands give."""

import inspect
import shutil

import apache_beam as beam
import numpy as np
import pyarrow as pa
import pyarrow.dataset as ds
import pyarrow.parquet as pq
import pytest
import soundfile as sf
from apache_beam.runners.portability.fn_api_runner import FnApiRunner

from pipelines.cli import main
from tests.support import RATE, run_cli_without_beam, simulate_room
from transforms import Dereverberate, ReadCorpus, Score, Simulate, Survey, WriteDataset

pytestmark = pytest.mark.slow

TIMINGS = ("network_s", "filter_s")


@pytest.fixture(autouse=True)
def inputs(tmp_path, monkeypatch, clean, pair):
    """Make a list with a repeated id, a missing file, splits, and columns that have our names."""
    monkeypatch.chdir(tmp_path)
    for folder in ("rirs", "noises"):
        (tmp_path / folder).mkdir()
    sf.write("rirs/hall.wav", simulate_room(0.5).full / 2, RATE)
    sf.write("noises/hiss.wav", np.random.default_rng(0).normal(0, 0.1, RATE), RATE)
    sf.write("a.wav", clean[: 2 * RATE], RATE)
    sf.write("b.flac", np.stack([clean, clean / 2], 1)[RATE : 2 * RATE], 22_050, "PCM_24")
    for name, audio in zip(("mixture", "direct"), pair, strict=True):
        sf.write(f"{name}.wav", audio[:RATE], RATE)
    (tmp_path / "list.csv").write_text(
        "id,path,start,duration,split,snr_db,method\n"
        "x,a.wav,0.5,1,train,high,read\n"
        "x,b.flac,,,dev,low,\n"
        "gone,gone.wav,,,train,,read\n"
    )


def run(*transforms):
    with beam.Pipeline(FnApiRunner()) as pipeline:
        collection = pipeline
        for transform in transforms:
            collection |= transform


def read_tables(folder, names):
    tables = {name: ds.dataset(f"{folder}/{name}").to_table() for name in names}
    rows = {
        name: sorted(
            ({k: x for k, x in row.items() if k not in TIMINGS} for row in table.to_pylist()),
            key=lambda row: (row["id"], row.get("method", "")),
        )
        for name, table in tables.items()
    }
    return {name: (x.schema, x.schema.metadata, rows[name]) for name, x in tables.items()}


def assert_same_datasets(tmp_path, **row_counts):
    for folder in ("command", "mine"):
        tables = {x.name for x in (tmp_path / folder).iterdir() if x.name[0] not in "._"}
        assert tables - {"report.html"} == set(row_counts)
    theirs, mine = read_tables("command", row_counts), read_tables("mine", row_counts)
    for name, count in row_counts.items():
        assert mine[name][:2] == theirs[name][:2]
        assert mine[name][2] == theirs[name][2] and len(mine[name][2]) == count


def test_the_whole_chain_gives_the_rows_of_evaluate(tmp_path):
    options = "--methods refined,kpfcp:3 --t60 0.3 --snr 10,20 --seed 3 --keep-rirs --segmental"
    run_cli_without_beam("evaluate", "list.csv", "-o", "command", *options.split(), status=1)
    run(
        ReadCorpus("list.csv"),
        "Light" >> beam.Reshuffle(),
        Simulate(t60_s=0.3, snr_db={10, 20}, seed=3, keep_rirs=True),
        Dereverberate("refined", "kpfcp:3", keep_room_s=0),
        "Heavy" >> beam.Reshuffle(),
        Score(segmental=True),
        WriteDataset("mine"),
    )
    assert_same_datasets(tmp_path, audio=12, scores=12, rirs=4, failures=2)
    run_cli_without_beam("report", "mine")
    assert "After" in (page := (tmp_path / "mine/report.html").read_text()) and "gone.wav" in page


def test_simulate_gives_the_commands_rows_in_measured_rooms(tmp_path):
    options = "--rirs rirs --noise noises --takes 2 --sample-rate same --no-reference"
    run_cli_without_beam("simulate", "list.csv", "-o", "command", *options.split(), status=1)
    simulate = Simulate(rirs="rirs", noise="noises", takes=2, sample_rate="same", reference=False)
    run(ReadCorpus("list.csv"), simulate, WriteDataset("mine"))
    assert_same_datasets(tmp_path, audio=4, failures=2)


def test_simulate_has_an_argument_for_each_of_the_commands_options():
    def list_options(command):
        return {option.name for option in main.get_command(None, command).params}

    own = list_options("simulate") - list_options("survey") - {"clean"}
    arguments = inspect.signature(Simulate).parameters
    assert {x.removeprefix("no_") for x in own} == {
        x.removesuffix("_s").removesuffix("_db").removesuffix("_m") for x in arguments
    }


def test_dereverberate_keeps_a_tables_types_and_its_other_audio(tmp_path):
    cell = {"bytes": (tmp_path / "mixture.wav").read_bytes(), "path": "m.wav"}
    columns = {"audio": [cell] * 2, "reference": [cell, None], "age": pa.array([None, 7], "int8")}
    labels = '{"info": {"features": {"age": {"_type": "ClassLabel", "names": ["a", "b"]}}}}'
    pq.write_table(pa.table(columns, metadata={"huggingface": labels}), "t.parquet", 1)
    options = ["--method", "gtcrn", "--sample-rate", 8000]
    run_cli_without_beam("dereverb", "t.parquet", "b.flac", "-o", "command", *options)
    corpus = ReadCorpus("t.parquet", tmp_path / "b.flac")
    run(corpus, Dereverberate("gtcrn"), WriteDataset("mine", sample_rate=8000))
    assert_same_datasets(tmp_path, audio=3, failures=0)


def test_survey_gives_the_commands_rows(tmp_path):
    run_cli_without_beam("survey", "list.csv", "-o", "command", "--channel", 0, status=1)
    run(ReadCorpus("list.csv", channel=0), Survey(), WriteDataset("mine"))
    assert_same_datasets(tmp_path, survey=2, failures=1)
    assert "T60" in run_cli_without_beam("report", "mine")


@pytest.mark.parametrize("in_list", [True, False])
def test_score_loads_the_references_of_a_corpus(tmp_path, in_list):
    (tmp_path / "pairs.csv").write_text("path,reference\nmixture.wav,direct.wav\n")
    (tmp_path / "clean").mkdir()
    shutil.copy("direct.wav", "clean/mixture.wav")
    source, references = ("pairs.csv", None) if in_list else ("mixture.wav", "clean")
    options = ["--methods", "gtcrn", "--no-audio", *["--references", references] * (not in_list)]
    run_cli_without_beam("evaluate", source, "-o", "command", *options)
    corpus = ReadCorpus(source, references=references)
    run(corpus, Dereverberate("gtcrn"), Score(), WriteDataset("mine", audio=False))
    assert_same_datasets(tmp_path, scores=2, failures=0)
