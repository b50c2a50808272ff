"""`kpfcp segment`, and its output as the input of other jobs."""

import shutil

import numpy as np
import pytest
import soundfile as sf

from kpfcp_core.acoustics.noises import draw_music
from kpfcp_core.segmentation import silero
from tests.support import (
    RATE,
    decode_cell,
    read_rows,
    read_run_file,
    run_cli,
    run_cli_without_beam,
)

SHORT = ["--seconds", "1:4"]


@pytest.fixture(autouse=True)
def in_own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "talks").mkdir()


@pytest.fixture(scope="module")
def talk(mixture):
    """Return 10 s, with speech from 2 to 4 s and from 7 to 9 s."""
    audio = np.random.default_rng(0).normal(0, mixture.std() / 100, 10 * RATE)
    for start_s in (2, 7):
        audio[start_s * RATE :][: 2 * RATE] += mixture[RATE // 2 :][: 2 * RATE]
    return audio / 2


def read_times(dataset="cuts"):
    rows = read_rows(dataset, "segments")
    return np.array([(row["start"], row["start"] + row["duration"]) for row in rows])


def assert_is_cut_from(audio, dataset):
    rows = read_rows(dataset)
    assert rows
    for row in rows:
        expected = audio[round(row["start"] * RATE) :][: round(row["duration"] * RATE)]
        assert decode_cell(row["audio"]) == pytest.approx(expected, abs=1e-4)


def test_speech_is_found_on_any_channel_and_music_is_left_out(talk):
    if not silero.read_installed_weights():
        pytest.skip("silero-vad is not installed")
    music = draw_music(6 * RATE, np.random.default_rng(0))
    left = np.concatenate([talk[: 5 * RATE], np.zeros(5 * RATE), music * talk.std() / music.std()])
    right = np.concatenate([np.zeros(5 * RATE), talk[5 * RATE :] / 20, np.zeros(6 * RATE)])
    sf.write("talks/a.wav", np.stack([left, right], 1), RATE)
    sf.write("talks/hum.wav", 0.1 * np.sin(np.arange(2 * RATE) / 20), RATE)
    sf.write("talks/silence.wav", np.zeros(RATE), RATE)
    output = run_cli_without_beam("segment", "talks", "-o", "cuts", *SHORT)
    assert "0 failed" in output and "No speech was found" in output
    assert "2 segments" in output and "No segments: hum, silence" in output
    assert read_times() == pytest.approx(np.array([[1.75, 4.25], [6.75, 9.25]]), abs=0.35)
    assert "3 already done" in run_cli_without_beam("segment", "talks", "-o", "cuts", *SHORT)

    run_cli_without_beam("segment", "talks/a.wav", "-o", "right", "--channel", 1, *SHORT)
    run_cli_without_beam("dereverb", "right", "-o", "dry", "--method", "observed")
    assert_is_cut_from(right, "dry")


def test_a_plain_install_uses_the_surveyor_and_a_dataset_keeps_its_detector(talk, monkeypatch):
    sf.write("talks/a.wav", talk, RATE)
    with monkeypatch.context() as patch:
        patch.setattr(silero, "read_installed_weights", lambda: None)
        assert "silero-vad" in run_cli_without_beam("segment", "talks", "-o", "cuts", *SHORT)
    assert read_times() == pytest.approx(np.array([[1.75, 4.25], [6.75, 9.25]]), abs=0.35)
    shutil.copy("talks/a.wav", "talks/b.wav")
    run_cli_without_beam("segment", "talks", "-o", "cuts", *SHORT)
    assert read_run_file("cuts")["settings"]["detector"] == "surveyor"
    assert read_times()[:2].tolist() == read_times()[2:].tolist()


def test_a_manifests_span_and_columns_carry_over_but_not_its_transcript(talk, tmp_path):
    sf.write("talks/a.wav", talk, RATE)
    (tmp_path / "list.csv").write_text(
        "id,path,start,end,Text,show,reference\nlate,talks/a.wav,5,10,all of it,news,talks/a.wav\n"
    )
    assert "'Text'" in run_cli_without_beam("segment", "list.csv", "-o", "cuts", *SHORT)
    [row] = read_rows("cuts", "segments")
    assert (row["recording"], row["show"], row["original_start"]) == ("late", "news", 5)
    assert "all of it" not in row.values() and 6.4 < row["start"] < 7
    assert row["id"].startswith(f"late-{round(1000 * row['start']):08}-00009")
    run_cli_without_beam("dereverb", "cuts", "-o", "dry", "--method", "observed")
    assert_is_cut_from(talk, "dry")
    run_cli_without_beam("evaluate", "cuts", "-o", "scored", "--methods", "observed")
    assert read_rows("scored", "scores")[0]["pesq"] > 4.5


def test_a_datasets_audio_is_cut_through_any_chain_of_jobs(talk):
    sf.write("talks/a.wav", talk, RATE)
    run_cli_without_beam("dereverb", "talks", "-o", "whole", "--method", "observed")
    run_cli_without_beam("segment", "whole", "-o", "cuts", *SHORT, "--plan-only")
    run_cli_without_beam("work", "cuts")
    run_cli_without_beam("status", "cuts")
    run_cli_without_beam("survey", "cuts", "-o", "survey")
    run_cli_without_beam("dereverb", "survey", "-o", "dry", "--method", "observed")
    assert_is_cut_from(talk, "dry")
    assert [x["id"] for x in read_rows("dry")] == [x["id"] for x in read_rows("cuts", "segments")]


def test_a_changed_or_pruned_recording_takes_its_segments_along(talk, tmp_path):
    def run(*options):
        output = run_cli_without_beam("segment", "talks", "-o", "cuts", *SHORT, *options)
        assert "deleted" not in output
        return [row["recording"] for row in read_rows("cuts", "segments")]

    sf.write("talks/c.flac", np.zeros(RATE), RATE)
    sf.write("talks/a.flac", talk[RATE : 4 * RATE], RATE)
    sf.write("talks/b.flac", talk[RATE : 4 * RATE], RATE)
    assert run() == ["a", "b"] and len(list(tmp_path.glob("cuts/segments/*"))) == 1
    sf.write("talks/a.flac", talk, RATE)
    assert run() == ["a", "a", "b"]
    sf.write("talks/b.flac", np.zeros(RATE), RATE)
    assert run() == ["a", "a"]
    (tmp_path / "talks/a.flac").unlink()
    assert run("--prune") == run() == []
    assert "seconds was" in run_cli_without_beam("segment", "talks", "-o", "cuts", status=2)


@pytest.mark.parametrize("seconds", ["20:3", "-1:5", "0:0.1", "inf", "long"])
def test_an_impossible_range_is_refused(seconds):
    output = run_cli_without_beam("segment", "talks", "-o", "cuts", "--seconds", seconds, status=2)
    assert "--seconds" in output


@pytest.mark.slow
def test_beam_gives_the_same_rows_for_a_streamed_recording(talk):
    sf.write("talks/a.wav", np.tile(talk, 5), RATE)
    run_cli("segment", "talks", "-o", "beam", "--workers", 1)
    run_cli_without_beam("segment", "talks", "-o", "here")
    assert read_rows("beam", "segments") == read_rows("here", "segments")
    assert read_times("beam").max() > 49
