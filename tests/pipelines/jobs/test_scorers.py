"""A new score is one `Scorer` and one entry in `SCORERS`, and a dataset keeps its scorers."""

import json
import subprocess
import sys

import numpy as np
import pyarrow as pa
import pyarrow.dataset as ds
import pytest
import soundfile as sf

from kpfcp_core.metrics import SCORERS
from kpfcp_core.metrics.dnsmos import DNSMOS
from kpfcp_core.metrics.reference import make_reference_scorer
from kpfcp_core.metrics.scorer import Column, Meter, Need, Scorer
from tests.support import CLIPS, read_rows, read_rows_by_id, read_run_file, run_cli_without_beam
from transforms.steps.score import ScoreAgainstReference

HALL, STAIRS = CLIPS / "hall.flac", CLIPS / "stairs.flac"
SCORE = ["dereverb", "--method", "observed", "--score"]
JOBS = {
    "survey": ["survey"],
    "quality": SCORE,
    "scores": ["evaluate", "--methods", "gtcrn", "--t60", 0.3, "--no-audio"],
}


class PeakMeter(Meter):
    peak = 0.0

    def add(self, chunk):
        self.peak = max(self.peak, float(np.abs(chunk.audio).max()))

    def read(self, column, context):
        return self.peak


class WordsMeter(Meter):
    def read(self, column, context):
        words = context.transcript.split()
        return len(words) if column == "words" else words[0]


def largest_error(reference, estimate, rate):
    return float(np.abs(reference - estimate).max())


PEAK = Scorer((Column("peak", "Toy peak", "FS", digits=5),), PeakMeter, in_survey=True)
ERROR = make_reference_scorer(largest_error, Column("error", "Toy error", better="lower"))
WORDS = Scorer(
    (Column("words", "Toy words", type=int), Column("first_word", "First word", type=str)),
    WordsMeter,
    Need.INPUT | Need.TRANSCRIPT,
)


@pytest.fixture(autouse=True)
def no_dnsmos(monkeypatch):
    monkeypatch.setitem(sys.modules, "speechmos", None)


def read_report(out):
    run_cli_without_beam("report", out)
    return (out / "report.html").read_text()


@pytest.mark.parametrize(
    ("table", "columns"), [("survey", ["peak"]), ("quality", ["peak_before", "peak_after"])]
)
def test_a_new_scorer_is_in_the_table_and_the_report(tmp_path, monkeypatch, table, columns):
    monkeypatch.setitem(SCORERS, "toy", PEAK)
    run_cli_without_beam(*JOBS[table], HALL, "-o", tmp_path)
    (row,), peak = read_rows(tmp_path, table), np.abs(sf.read(HALL)[0]).max()
    assert [row[name] for name in columns] == [peak] * len(columns)
    assert read_run_file(tmp_path)["settings"]["scorers"][table][-1] == "toy"
    page = read_report(tmp_path)
    assert 'title="higher is better">Toy peak (FS)' in page
    assert f">{peak:.5f}<" in page


def test_a_new_scorer_is_printed_for_a_single_file(tmp_path, monkeypatch):
    monkeypatch.setitem(SCORERS, "toy", PEAK)
    peak = np.abs(sf.read(HALL)[0]).max()
    printed = run_cli_without_beam(*SCORE, HALL, "-o", tmp_path / "dry.wav")
    assert f"Toy peak: {peak:.5f} FS -> {peak:.5f} FS" in printed


def test_a_new_scorer_with_a_reference_has_a_gain(tmp_path, monkeypatch):
    monkeypatch.setitem(SCORERS, "toy", ERROR)
    assert "Toy error" in run_cli_without_beam(*JOBS["scores"], HALL, "-o", tmp_path)
    dried, observed = read_rows(tmp_path, "scores")
    assert dried["error_gain"] == dried["error"] - observed["error"] != 0
    assert "Toy error" in read_report(tmp_path)


def test_a_scorer_gets_the_transcript_and_may_give_counts_and_text(tmp_path, monkeypatch):
    monkeypatch.setitem(SCORERS, "toy", WORDS)
    manifest = [{"id": "a", "path": str(HALL), "sentence": "two words"}]
    manifest += [{"id": "b", "path": str(STAIRS)}]
    (tmp_path / "l.jsonl").write_text("\n".join(map(json.dumps, manifest)))
    run_cli_without_beam(*SCORE, tmp_path / "l.jsonl", "-o", out := tmp_path / "out")
    a, b = read_rows(out, "quality")
    assert (a["words"], a["first_word"], a["reason"]) == (2, "two", None)
    assert (b["words"], b["reason"]) == (None, "words, first_word: it has no transcript")
    assert ds.dataset(out / "quality").schema.field("words").type == pa.int64()
    assert "Toy words" in read_report(out)


@pytest.mark.parametrize("recorded", [True, False])
@pytest.mark.parametrize("table", JOBS)
def test_a_resumed_dataset_gains_no_scorer(tmp_path, monkeypatch, table, recorded):
    run_cli_without_beam(*JOBS[table], HALL, "-o", tmp_path)
    if not recorded:  # as the first releases wrote it
        run = read_run_file(tmp_path)
        del run["settings"]["scorers"]
        (tmp_path / "_run.json").write_text(json.dumps(run))
    monkeypatch.setitem(SCORERS, "toy", ERROR if table == "scores" else PEAK)
    printed = run_cli_without_beam(*JOBS[table], HALL, STAIRS, "-o", tmp_path)
    assert "was begun without toy" in printed
    first, second = (x.physical_schema for x in ds.dataset(tmp_path / table).get_fragments())
    assert first == second
    assert "Toy " not in read_report(tmp_path)


def test_a_dataset_with_an_unknown_scorer_is_reported_but_not_resumed(tmp_path, monkeypatch):
    monkeypatch.setitem(SCORERS, "toy", PEAK)
    run_cli_without_beam("survey", HALL, "-o", tmp_path)
    monkeypatch.delitem(SCORERS, "toy")
    assert "Medians" in read_report(tmp_path)
    assert "begun with the scorer toy" in run_cli_without_beam(
        "survey", STAIRS, "-o", tmp_path, status=2
    )
    run_cli_without_beam("survey", STAIRS, "-o", tmp_path, "--overwrite")
    assert "peak" not in read_rows_by_id(tmp_path, "survey")["stairs"]


@pytest.mark.skipif(not DNSMOS.is_installed, reason="the extra `mos` is not installed")
def test_a_dataset_neither_gains_nor_loses_dnsmos(tmp_path, monkeypatch):
    run_cli_without_beam(*SCORE, HALL, "-o", without := tmp_path / "without")
    monkeypatch.undo()
    assert "was begun without dnsmos" in run_cli_without_beam(*SCORE, HALL, STAIRS, "-o", without)
    assert [row["dnsmos_after"] for row in read_rows(without, "quality")] == [None, None]
    run_cli_without_beam(*SCORE, HALL, "-o", tmp_path / "with")
    monkeypatch.setitem(sys.modules, "speechmos", None)
    assert "'.[mos]'" in run_cli_without_beam(
        *SCORE, HALL, STAIRS, "-o", tmp_path / "with", status=2
    )


def test_the_registry_loads_no_heavy_library():
    code = "import sys, kpfcp_core.metrics; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert "kpfcp_core.metrics.srmr" in loaded
    assert not {"scipy.signal", "scipy.fft", "pesq", "pystoi", "onnxruntime"} & set(loaded)


@pytest.mark.parametrize(("name", "library"), [("pesq", "pesq"), ("stoi", "pystoi")])
def test_a_broken_library_shows_before_any_row_is_scored(monkeypatch, name, library):
    monkeypatch.setitem(sys.modules, library, None)
    with pytest.raises(ImportError, match=library):
        ScoreAgainstReference({name: SCORERS[name]}).warm_up()
