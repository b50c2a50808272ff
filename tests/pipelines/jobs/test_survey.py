"""Tests `survey`, `--score`, and their reports."""

import re
import shutil
import sys
import tarfile

import duckdb
import numpy as np
import pyarrow.parquet as pq
import pytest
import soundfile as sf

from kpfcp_core.metrics.dnsmos import DNSMOS
from pipelines.report.measures import Measures
from tests.support import (
    CLIPS,
    RATE,
    decode_cell,
    measure_blind_scores,
    read_audio_bytes,
    read_rows,
    read_rows_by_id,
    reverberate,
    run_cli,
    run_cli_without_beam,
)
from tests.toy_methods import register_stft_method
from transforms.storage.dataset import Dataset

HOSTILE = "<script>alert(1)</script>"


@pytest.fixture(autouse=True)
def no_dnsmos(monkeypatch):
    """Hide the extra `mos`, since DNSMOS takes a second for each file."""
    monkeypatch.setitem(sys.modules, "speechmos", None)


@pytest.fixture(scope="module")
def manifest(tmp_path_factory, clean):
    folder = tmp_path_factory.mktemp("recordings")
    live, noisy = reverberate(clean, 0.7, 30)[0], reverberate(clean, 0.3, 5)[0]
    files = {"dry": clean, "live": live, "noisy": noisy, "silent": 0 * clean}
    for name, audio in files.items():
        sf.write(folder / f"{name}.wav", audio, RATE)
    (folder / "bad.wav").write_text("not a sound")
    lines = [f"{name},{name}.wav,,,{name}'s" for name in (*files, "bad")]
    lines += [f"{HOSTILE},live.wav,0.25,2,a part", "word,live.wav,0.5,0.5,a word"]
    (folder / "list.csv").write_text("\n".join(["id,path,start,duration,reason", *lines]))
    return folder / "list.csv"


@pytest.fixture(scope="module")
def surveyed(tmp_path_factory, manifest):
    out = tmp_path_factory.mktemp("surveyed")
    return out, run_cli_without_beam(
        "survey", manifest, "-o", out, "--shard-minutes", 0.1, status=1
    )


def test_a_row_an_id_holds_the_librarys_measures_and_the_inputs_columns(surveyed, manifest):
    out, printed = surveyed
    table = read_rows_by_id(out, "survey")
    assert {x.name for x in out.iterdir()} == {"survey", "failures", "_work", "_run.json"}
    assert (len(table), list(read_rows_by_id(out, "failures"))) == (6, ["bad"])
    for name in ("dry", "live", "noisy"):
        assert (
            measure_blind_scores(sf.read(manifest.with_name(f"{name}.wav"))[0]).items()
            < table[name].items()
        )
        assert (table[name]["reason"], table[name]["input_reason"]) == (None, f"{name}'s")
    assert table["silent"]["est_t60_s"] is table["word"]["est_snr_db"] is None
    assert table["silent"]["reason"].endswith("bandwidth_hz: it is silent")
    assert "under 0.8 s of speech" in table["word"]["reason"]
    live = sum(x["est_t60_s"] > 0.3 for x in table.values() if x["est_t60_s"] is not None)
    assert f"dB): {live} of 6" in printed
    assert "Too little speech for an estimate: 2 of 6" in printed


@pytest.mark.parametrize("kind", ["segments", "dataset", "archive"])
def test_filtered_rows_lead_dereverb_to_the_audio_that_was_surveyed(manifest, tmp_path, kind):
    source = manifest
    if kind == "dataset":  # its rows' own `source` is the clean speech
        run_cli_without_beam("simulate", CLIPS, "-o", source := tmp_path / "mixed", "--t60", 0.3)
    elif kind == "archive":
        with tarfile.open(source := tmp_path / "shard.tar", "w") as archive:
            for name in ("dry.wav", "live.wav", "noisy.wav"):
                archive.add(manifest.with_name(name), name)
    status, unchanged = int(kind == "segments"), ["--method", "observed"]
    run_cli_without_beam("survey", source, "-o", tmp_path / "s", status=status)
    run_cli_without_beam("dereverb", source, "-o", tmp_path / "all", *unchanged, status=status)
    left_out = read_rows(tmp_path / "s", "survey")[-1]["id"]
    wanted = {k: v for k, v in read_audio_bytes(tmp_path / "all").items() if k != left_out}
    for chosen in (tmp_path / "chosen.parquet", tmp_path / "chosen.csv"):
        query = f"SELECT * FROM '{tmp_path}/s/survey/*.parquet' WHERE id != '{left_out}'"
        duckdb.sql(f"COPY ({query}) TO '{chosen}'")
        run_cli_without_beam(
            "dereverb", chosen, "-o", out := tmp_path / chosen.suffix[1:], *unchanged
        )
        assert read_audio_bytes(out) == wanted
        assert "est_t60_s" in read_rows(out)[0]


def test_it_resumes_and_overwrites(tmp_path, corpus):
    folder, out = shutil.copytree(corpus / "s0", tmp_path / "in"), tmp_path / "out"
    run_cli_without_beam("survey", folder, "-o", out)
    sf.write(folder / "u02.wav", np.zeros(RATE), RATE)
    assert "1 done, 0 failed, 5 already done" in run_cli_without_beam("survey", folder, "-o", out)
    table = read_rows_by_id(out, "survey")
    assert (len(table), table["u02"]["speech_share"]) == (6, 0)
    assert "job was survey" in run_cli_without_beam("dereverb", folder, "-o", out, status=2)
    run_cli_without_beam("dereverb", folder, "-o", out, "--method", "observed", "--overwrite")
    assert not list(out.glob("survey/*"))


def test_a_users_own_folder_named_survey_is_left_alone(tmp_path, corpus):
    (tmp_path / "survey").mkdir()
    (tmp_path / "survey/mine.txt").touch()
    assert "did not write it" in run_cli_without_beam("survey", corpus, "-o", tmp_path, status=2)
    run_cli_without_beam("dereverb", corpus / "s0/u00.wav", "-o", tmp_path, "--method", "observed")


@pytest.mark.slow
def test_the_runner_gives_the_same_rows(surveyed, manifest, tmp_path):
    run_cli("survey", manifest, "-o", tmp_path, "--workers", 1, status=1)
    assert read_rows(tmp_path, "survey") == read_rows(surveyed[0], "survey")


def test_scores_are_those_of_the_stored_audio_which_they_do_not_change(manifest, tmp_path):
    arguments = ["dereverb", manifest, "--method", "gtcrn", "-o"]
    run_cli_without_beam(*arguments, tmp_path / "plain", status=1)
    printed = run_cli_without_beam(*arguments, tmp_path / "out", "--score", status=1)
    assert read_audio_bytes(tmp_path / "out") == read_audio_bytes(tmp_path / "plain")
    assert "Medians with gtcrn: T60" in printed
    table = read_rows_by_id(tmp_path / "out", "quality")
    row = table["live"]
    signals = (
        sf.read(row["source"])[0],
        decode_cell(read_rows_by_id(tmp_path / "out")["live"]["audio"]),
    )
    for when, audio in zip(("before", "after"), signals, strict=True):
        for name, value in measure_blind_scores(audio, srmr=True).items():
            assert row[f"{name}_{when}"] == pytest.approx(value, rel=0.02, abs=0.02)
    assert row["est_c50_db_after"] > row["est_c50_db_before"] + 3
    assert table["dry"]["speech_lost_db"] < row["speech_lost_db"] < 15
    assert (row["method"], row["dnsmos_after"], row["reason"]) == ("gtcrn", None, None)
    assert "speech_lost_db: no speech" in table["silent"]["reason"]
    assert "score.surveyor was None" in run_cli_without_beam(
        *arguments, tmp_path / "plain", "--score", status=2
    )


def test_a_long_recording_is_scored_as_it_streams(tmp_path, mixture, monkeypatch):
    def erase_the_end(frames):
        seen.append(len(frames))
        return frames * (sum(seen) < 25 * 125)

    seen = []
    register_stft_method(monkeypatch, erase_the_end)
    audio = np.resize(mixture[::2], 50 * 8000)
    sf.write(source := tmp_path / "long.wav", audio, 8000, "FLOAT")
    run_cli_without_beam("survey", source, "-o", tmp_path / "survey")
    printed = run_cli_without_beam(
        "dereverb", source, "-o", tmp_path / "out", "--method", "toy", "--score"
    )
    (before,), (row,) = (
        read_rows(tmp_path / "survey", "survey"),
        read_rows(tmp_path / "out", "quality"),
    )
    expected = measure_blind_scores(audio, 8000)
    assert expected.items() < before.items()
    assert all(row[f"{name}_before"] == before[name] for name in expected)
    assert row["duration_s"] == before["duration_s"] == 50
    assert row["speech_lost_db"] == pytest.approx(20, abs=2)
    assert "Perhaps harmed (speech fell by over 15 dB): 1 of 1" in printed


def test_after_is_what_was_written(tmp_path, clean):
    sf.write(source := tmp_path / "hot.wav", 4 * clean / np.abs(clean).max(), RATE, "FLOAT")
    options = ["--method", "observed", "--score", "--sample-rate", 8000]
    run_cli_without_beam("dereverb", source, "-o", tmp_path / "out", *options)
    (row,), (stored,) = read_rows(tmp_path / "out", "quality"), read_rows(tmp_path / "out")
    written = measure_blind_scores(decode_cell(stored["audio"]), 8000)
    assert row["loudness_lufs_after"] == pytest.approx(written["loudness_lufs"], abs=0.5)
    assert row["bandwidth_hz_after"] == 4000


def test_evaluate_scores_each_method_the_same_way(tmp_path):
    options = ["--t60", 0.3, "--methods", "gtcrn", "--score"]
    run_cli_without_beam("evaluate", CLIPS / "hall.flac", "-o", tmp_path, *options)
    dried, unchanged = read_rows(tmp_path, "quality")
    assert dried["srmr_before"] == unchanged["srmr_after"] != dried["srmr_after"]
    assert (unchanged["method"], unchanged["speech_lost_db"]) == ("observed", 0)
    assert "Medians with gtcrn" in run_cli_without_beam("report", tmp_path)


@pytest.mark.skipif(not DNSMOS.is_installed, reason="the extra `mos` is not installed")
def test_one_file_is_scored_in_the_terminal_with_dnsmos(manifest, tmp_path, monkeypatch):
    monkeypatch.undo()
    source, target = manifest.with_name("noisy.wav"), tmp_path / "dry.wav"
    printed = run_cli_without_beam("dereverb", source, "-o", target, "--method", "gtcrn", "--score")
    before, after = printed.split("DNSMOS: ")[1].split()[0:3:2]
    assert float(before) == round(
        measure_blind_scores(sf.read(source)[0], dnsmos=True)["dnsmos"], 2
    )
    assert float(after) > float(before)


def test_the_report_plays_the_best_and_the_worst_and_ids_stay_text(surveyed, tmp_path):
    out = shutil.copytree(surveyed[0], tmp_path / "out")
    assert "Needs drying" in run_cli_without_beam("report", out)
    page = (out / "report.html").read_text()
    captions = dict(re.findall(r"<h3><code>(.*?)</code> <small>(.*?):", page))
    assert "best" in captions["dry"].lower()
    assert "worst noise" in captions["noisy"].lower()
    assert page.count("<audio") == len(captions) >= 3
    assert "Nothing was scored" not in page
    assert "<script" not in page


@pytest.mark.parametrize("job", [["survey"], ["dereverb", "--score", "--method", "observed"]])
def test_a_report_of_nothing_but_silence(manifest, tmp_path, job):
    run_cli_without_beam(*job, manifest.with_name("silent.wav"), "-o", tmp_path)
    assert "Too little speech for an estimate: 1 of 1" in run_cli_without_beam("report", tmp_path)


@pytest.mark.slow
def test_the_report_of_a_million_rows_is_small(manifest, tmp_path):
    live = manifest.with_name("live.wav")
    run_cli_without_beam("dereverb", live, "-o", tmp_path, "--method", "gtcrn", "--score")
    (file,) = tmp_path.glob("quality/*")
    pq.write_table(pq.read_table(file).take(np.zeros(10**6, int)), file)
    assert len(Measures.read(Dataset(str(tmp_path)))) == 10**6
    assert "of 1,000,000" in run_cli_without_beam("report", tmp_path)
    assert (tmp_path / "report.html").stat().st_size < 3e6
