"""Tests `--keep-room`, `--max-attenuation` and `--array`, through the commands."""

import json

import numpy as np
import pytest
import soundfile as sf

from kpfcp_core import dereverberate
from kpfcp_core.settings import KEEP_ROOM_S
from tests.bandnets import WITHOUT_BANDNET, random_bandnets
from tests.support import (
    CLIPS,
    RATE,
    decode_cell,
    measure_error_db,
    read_audio_bytes,
    read_rows,
    run_cli_without_beam,
)

CLIP = CLIPS / "hall.flac"


@pytest.fixture(scope="module")
def weights(tmp_path_factory):
    path = tmp_path_factory.mktemp("weights") / "w.safetensors"
    path.write_bytes(random_bandnets().to_bytes())
    return path


def read_settings(dataset):
    return json.loads((dataset / "_run.json").read_text())["settings"]


def test_a_dataset_records_its_dryness_and_a_resume_keeps_it(tmp_path, corpus, weights):
    one, two, out = corpus / "s0/u04.wav", corpus / "s1/u05.wav", tmp_path / "out"
    dryness, common = ["--keep-room", 0.1, "--max-attenuation", 6], ["--weights", weights, "-o"]
    run_cli_without_beam("dereverb", one, two, *common, tmp_path / "at-once", *dryness)
    run_cli_without_beam("dereverb", one, *common, out, *dryness)
    run_cli_without_beam("dereverb", one, two, *common, out)
    assert read_audio_bytes(out) == read_audio_bytes(tmp_path / "at-once")
    assert (read_settings(out)["keep_room_s"], read_settings(out)["max_attenuation_db"]) == (0.1, 6)
    assert "keep_room_s was 0.1" in run_cli_without_beam(
        "dereverb", one, *common, out, "--keep-room", 0, status=2
    )
    assert "db was 6" in run_cli_without_beam(
        "dereverb", one, *common, out, "--max-attenuation", 9, status=2
    )
    run_cli_without_beam("dereverb", one, *common, out, "--overwrite")
    assert (read_settings(out)["keep_room_s"], read_settings(out)["max_attenuation_db"]) == (
        KEEP_ROOM_S,
        None,
    )


def test_evaluate_keeps_no_room_unless_told(tmp_path, weights):
    common = ["evaluate", CLIP, "--t60", 0.3, "--weights", weights, "-o"]
    for name, kept_s, more in [
        ("a", 0, ["--methods", "refined"]),
        ("b", 0.3, ["--keep-room", 0.3]),
    ]:
        run_cli_without_beam(*common, tmp_path / name, *more)
        audio = {row["method"]: decode_cell(row["audio"]) for row in read_rows(tmp_path / name)}
        wanted = dereverberate(audio["observed"], RATE, weights=weights, keep_room_s=kept_s)
        assert measure_error_db(audio["refined"], wanted) < -55
        assert read_settings(tmp_path / name)["keep_room_s"] == kept_s


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["dereverb", "--method", "wpe", "--keep-room", 0.2], "wpe cannot keep"),
        (["dereverb", "--weights", WITHOUT_BANDNET, "--keep-room", 0.2], "weights cannot keep"),
        (["dereverb", "--keep-room", 0.6], "--keep-room"),
        (["dereverb", "--max-attenuation", "nan"], "0 dB or more"),
        (["dereverb", "--method", "kpfcp", "--array"], "kpfcp cannot use an array"),
        (["evaluate", "--methods", "gtcrn,wpe", "--array"], "gtcrn cannot use an array"),
        (["simulate", "--microphones", 2, "--rirs", CLIPS], "curtains.flac: 2 microphones"),
    ],
)
def test_what_cannot_be_done_is_refused_before_anything_is_written(tmp_path, arguments, message):
    assert message in run_cli_without_beam(*arguments, CLIP, "-o", tmp_path / "out", status=2)
    assert not (tmp_path / "out").exists()


def test_stream_refuses_to_look_ahead(weights):
    printed = run_cli_without_beam(
        "stream", "--method", "refined-offline", "--weights", weights, status=2
    )
    assert "use refined" in printed


def test_an_array_is_simulated_dried_and_scored(tmp_path, weights):
    mixed, model = tmp_path / "mixed", ["--weights", weights, "--array", "--keep-room", 0]
    run_cli_without_beam(
        "simulate", CLIP, "-o", mixed, "--t60", 0.3, "--microphones", 3, "--keep-rirs"
    )
    (row,) = read_rows(mixed)
    mixture, direct = decode_cell(row["audio"]), decode_cell(row["reference"])
    assert mixture.shape[1] == direct.shape[1] == row["channels"] == 3
    assert [x["microphone"] for x in read_rows(mixed, "rirs")] == [0, 1, 2]
    wanted = dereverberate(mixture, RATE, weights=weights, array=True, keep_room_s=0)

    run_cli_without_beam("dereverb", mixed, "-o", tmp_path / "all", *model)
    assert measure_error_db(decode_cell(read_rows(tmp_path / "all")[0]["audio"]), wanted) < -55
    assert "array was True" in run_cli_without_beam(
        "dereverb", mixed, "-o", tmp_path / "all", *model[:2], status=2
    )

    sf.write(tmp_path / "in.wav", mixture, RATE, "FLOAT")
    run_cli_without_beam(
        "dereverb", tmp_path / "in.wav", "-o", tmp_path / "one.wav", *model, "--channel", 1
    )
    assert measure_error_db(sf.read(tmp_path / "one.wav")[0], wanted[:, 1]) < -55

    run_cli_without_beam(
        "evaluate", mixed, "-o", tmp_path / "scored", *model, "--channel", 2, "--methods", "default"
    )
    observed, refined = read_rows(tmp_path / "scored")
    assert np.array_equal(decode_cell(observed["audio"]), mixture[:, 2])
    assert np.array_equal(decode_cell(refined["reference"]), direct[:, 2])
    assert measure_error_db(decode_cell(refined["audio"]), wanted[:, 2]) < -55
