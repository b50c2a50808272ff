"""Tests `--array`, with and without `--channel`, beside the commands' other options."""

import re
import sys

import numpy as np
import pytest
import soundfile as sf

from kpfcp_core import dereverberate
from tests.corpora import write_files
from tests.support import (
    CLIPS,
    RATE,
    decode_cell,
    measure_blind_scores,
    measure_error_db,
    read_rows,
    run_cli_without_beam,
)
from transforms.steps.load import Load

ARRAY = ["--array", "--method", "kawpe"]
CHANNELS = [([], slice(None)), (["--channel", 1], 1)]


@pytest.fixture(scope="module")
def array(tmp_path_factory):
    """Return the folder, the input, and the library's output for it."""
    folder = tmp_path_factory.mktemp("array")
    files = [CLIPS / "hall.flac", CLIPS / "curtains.flac"]
    audio = np.stack([sf.read(x, 2 * RATE, dtype="float32")[0] for x in files], axis=1)
    write_files(folder, {"m0.wav": audio[:, 0], "m1.wav": audio[:, 1], "list.txt": "m?.wav"})
    write_files(folder, {"whole/a.flac": audio, "whole/a.txt": "words"})
    return folder, audio, dereverberate(audio, RATE, method="kawpe", array=True)


@pytest.mark.parametrize("streamed", [False, True])
@pytest.mark.parametrize(("option", "picked"), CHANNELS)
def test_score_and_report(tmp_path, monkeypatch, array, option, picked, streamed):
    folder, audio, wanted = array
    monkeypatch.setitem(sys.modules, "speechmos", None)
    if streamed:
        monkeypatch.setattr("pipelines.jobs.dereverb.Load", lambda x, **_: Load(x, False, True, 0))
    run_cli_without_beam(
        "dereverb", folder / "list.txt", "-o", tmp_path, *ARRAY, *option, "--score"
    )
    assert measure_error_db(decode_cell(read_rows(tmp_path)[0]["audio"]), wanted[:, picked]) < -50
    [quality] = read_rows(tmp_path, "quality")
    for side, signal in [("before", audio), ("after", wanted)]:
        alone = measure_blind_scores(signal[:, picked].reshape(len(signal), -1), srmr=True)
        assert quality[f"srmr_{side}"] == pytest.approx(alone["srmr"], rel=0.01)
    if not streamed:
        run_cli_without_beam("report", tmp_path)
        page = (tmp_path / "report.html").read_text()
        assert page.count("<audio") == 2
        assert "no longer be read" not in page


def test_a_dry_run_counts_the_recording_once_and_the_channels_that_are_kept(tmp_path, array):
    sizes = []
    for option, _ in CHANNELS:
        out = tmp_path / "out"
        more = ["--dry-run", "--format", "wav"]
        printed = run_cli_without_beam(
            "dereverb", array[0] / "list.txt", "-o", out, *ARRAY, *option, *more
        )
        assert "To do: 1, in 1 shard (about 0.000556 hours" in printed
        assert not out.exists()
        sizes.append(float(re.search(r"storage: ([\d.]+) kB", printed)[1]))
    assert sizes == pytest.approx([128, 64], rel=0.02)


def test_format_same_keeps_every_channel(tmp_path, array):
    folder, _, wanted = array
    command = ["dereverb", folder / "whole", "-o", tmp_path, *ARRAY, "--format", "same"]
    assert "keeps the rate and the channels" in run_cli_without_beam(
        *command, "--channel", 1, status=2
    )
    run_cli_without_beam(*command)
    assert measure_error_db(sf.read(tmp_path / "audio/a.flac")[0], wanted) < -50
    assert (tmp_path / "audio/a.txt").read_text() == "words"
