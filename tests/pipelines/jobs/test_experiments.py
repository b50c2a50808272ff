"""Tests `simulate` and `evaluate`, and the paper's results."""

import numpy as np
import pytest
import soundfile as sf
from scipy.signal import fftconvolve

from kpfcp_core import dereverberate
from kpfcp_core.metrics import fwsnr, pesq, si_sdr, stoi
from kpfcp_core.networks.native_backend import NativeNetwork
from pipelines.report.filter_cost import fcp_macs, kpfcp_macs
from tests.support import (
    CLIPS,
    RATE,
    decode_cell,
    measure_error_db,
    read_rows,
    read_rows_by_id,
    run_cli_without_beam,
    simulate_room,
)


@pytest.fixture(scope="module")
def simulated(tmp_path_factory):
    out = tmp_path_factory.mktemp("simulated")
    run_cli_without_beam(
        "simulate", CLIPS, "-o", out, "--t60", "0.3,0.4", "--snr", 25, "--seed", 3, "--keep-rirs"
    )
    return out


def test_rows_hold_what_was_asked_for(simulated):
    table, responses = read_rows_by_id(simulated), read_rows_by_id(simulated, "rirs")
    assert len({row["room_x_m"] for row in table.values()}) == 6
    for name, row in table.items():
        assert name.endswith(f"_t60-{row['t60_s']}")
        assert row["t60_measured_s"] == pytest.approx(row["t60_s"], rel=0.05)
        clean, mixture, direct = (
            sf.read(row["source"])[0],
            decode_cell(row["audio"]),
            decode_cell(row["reference"]),
        )
        wet, dry = (
            fftconvolve(clean, responses[name][x])[: len(clean)] for x in ("response", "direct")
        )
        gain = direct @ dry / (dry @ dry)
        assert measure_error_db(direct, gain * dry) < -60
        assert measure_error_db(mixture, gain * wet) == pytest.approx(-25, abs=0.05)


def test_a_row_depends_only_on_seed_id_and_settings(simulated, tmp_path):
    for seed in (3, 4):
        run_cli_without_beam(
            "simulate",
            CLIPS / "stairs.flac",
            "-o",
            tmp_path / str(seed),
            "--t60",
            "0.4,0.3",
            "--snr",
            25,
            "--seed",
            seed,
        )
    assert read_rows(tmp_path / "3") == read_rows(simulated)[-2:]
    assert read_rows(tmp_path / "4")[0]["room_x_m"] != read_rows(tmp_path / "3")[0]["room_x_m"]


@pytest.mark.parametrize("noise", ["noise", "noise.csv"])
def test_measured_rooms_and_recorded_noise(tmp_path, noise):
    for name, audio in [
        ("rirs/hall", simulate_room(0.5).full / 2),
        ("noise/hum", np.sin(np.arange(8000) * np.pi / 8) / 2),
    ]:
        (tmp_path / name).parent.mkdir()
        sf.write(tmp_path / f"{name}.wav", audio, RATE, "FLOAT")
    (tmp_path / "noise.csv").write_text("id,path,kind\nhum,noise/hum.wav,mains\n")
    options = ["--rirs", tmp_path / "rirs", "--noise", tmp_path / noise, "--snr", 0, "--takes", 2]
    run_cli_without_beam("simulate", CLIPS / "hall.flac", "-o", tmp_path / "out", *options)
    assert list(read_rows_by_id(tmp_path / "out")) == ["hall_take-1", "hall_take-2"]
    row = read_rows(tmp_path / "out")[0]
    assert (row["rir"], row["noise"], row["t60_s"]) == ("hall", "hum", None)
    assert row["t60_measured_s"] == pytest.approx(0.5, rel=0.05)
    assert np.abs(np.fft.rfft(decode_cell(row["audio"])[:RATE])).argmax() == 1000


@pytest.mark.parametrize(
    "options",
    [
        ["--t60", "0.02"],
        ["--t60", "0.8:0.3"],
        ["--distance", "9"],
        ["--room", "5x5"],
        ["--snr", "loud"],
    ],
)
def test_an_impossible_room_is_refused_before_the_job(tmp_path, options):
    run_cli_without_beam("simulate", CLIPS, "-o", tmp_path / "out", *options, status=2)
    assert not (tmp_path / "out").exists()


def test_evaluating_a_dataset_equals_simulating_in_the_graph(simulated, tmp_path):
    printed = run_cli_without_beam(
        "evaluate", simulated, "-o", tmp_path / "a", "--methods", "gtcrn,kpfcp:3"
    )
    assert "kpfcp:3" in printed
    options = [
        "--methods",
        "gtcrn,kpfcp:3",
        "--t60",
        "0.3,0.4",
        "--snr",
        25,
        "--seed",
        3,
        "--no-audio",
    ]
    run_cli_without_beam("evaluate", CLIPS / "hall.flac", "-o", tmp_path / "b", *options)
    assert not (tmp_path / "b/audio").exists()
    first, second = (
        [x | {"network_s": 0, "filter_s": 0} for x in read_rows(tmp_path / d, "scores")]
        for d in "ab"
    )
    assert first[6:12] == second

    mixture, direct = (decode_cell(read_rows(simulated)[0][x]) for x in ("audio", "reference"))
    dry = dereverberate(mixture, RATE, "gtcrn")
    assert np.abs(decode_cell(read_rows(tmp_path / "a")[0]["audio"]) - dry).max() <= 2**-16
    for name, metric in {
        "pesq": pesq,
        "fwsnr_db": fwsnr,
        "stoi": stoi,
        "si_sdr_db": si_sdr,
    }.items():
        assert first[0][name] == pytest.approx(metric(direct, dry, RATE))
        assert first[0][f"{name}_gain"] == pytest.approx(
            first[0][name] - metric(direct, mixture, RATE)
        )

    run_cli_without_beam("export", tmp_path / "a", "-o", tmp_path / "files")
    assert len(list(tmp_path.glob("files/kpfcp-3/*.wav"))) == 6
    run_cli_without_beam("export", simulated, "-o", tmp_path / "references", "--references")
    assert np.array_equal(sf.read(tmp_path / "references/curtains_t60-0.3.wav")[0], direct)


def test_users_own_pairs_with_every_kind_of_trouble(tmp_path, pair, monkeypatch):
    mixture, direct = pair
    cases = {
        "good": pair,
        "silent": (0 * mixture, 0 * direct),
        "tiny": (mixture[9000:9100], direct[9000:9100]),
    }
    cases |= {"unaligned": (mixture, direct[:RATE]), "alone": (mixture,)}
    for name, signals in cases.items():
        for path, audio in zip([f"wet/{name}.wav", f"dry/{name}.flac"], signals, strict=False):
            (tmp_path / path).parent.mkdir(exist_ok=True)
            sf.write(tmp_path / path, audio, RATE)
    arguments = [
        "evaluate",
        tmp_path / "wet",
        "--references",
        tmp_path / "dry",
        "-o",
        tmp_path / "out",
    ]
    run_cli_without_beam(*arguments, "--methods", "gtcrn", "--segmental", status=1)
    scores = {
        row["id"]: row for row in read_rows(tmp_path / "out", "scores") if row["method"] == "gtcrn"
    }
    assert (scores["good"]["reason"], len(scores["good"]["fwsnr_db_segments"])) == (None, 2)
    for name, reason in [("silent", "pesq: the reference is silent"), ("tiny", "pesq: shorter")]:
        assert scores[name]["pesq"] is scores[name]["pesq_gain"] is None
        assert reason in scores[name]["reason"]
    failures = read_rows_by_id(tmp_path / "out", "failures")
    assert "aligned" in failures["unaligned"]["reason"]
    assert "no reference" in failures["alone"]["reason"]
    assert "nothing can be simulated" in run_cli_without_beam(*arguments, "--t60", 0.4, status=2)

    frames, run = [], NativeNetwork.__call__
    monkeypatch.setattr(
        NativeNetwork, "__call__", lambda self, x: frames.append(len(x)) or run(self, x)
    )
    (tmp_path / "list.csv").write_text("path,reference\nwet/good.wav,dry/good.flac\n")
    run_cli_without_beam(
        "evaluate",
        tmp_path / "list.csv",
        "-o",
        tmp_path / "listed",
        "--methods",
        "gtcrn,kpfcp:1,kpfcp:2",
    )
    assert read_rows(tmp_path / "listed", "scores")[0]["pesq"] == scores["good"]["pesq"]
    assert sum(frames) == pytest.approx(len(mixture) / 128, abs=4)  # the network ran once


def test_the_papers_mac_ratios():
    assert [round(fcp_macs(81) / kpfcp_macs(9, 9, p), 2) for p in (3, 4, 5)] == [4.06, 2.35, 1.53]


@pytest.mark.slow
def test_the_papers_ranking_and_gain_on_real_speech(shared, tmp_path):
    speech = sorted((shared / "data/speech/test").rglob("*.flac"))[::2]
    methods = ["kpfcp:3", "fcp", "kpfcp:4", "kpfcp:5", "gtcrn", "refined"]
    run_cli_without_beam(
        "evaluate",
        *speech,
        "-o",
        tmp_path,
        "--t60",
        0.4,
        "--snr",
        25,
        "--no-audio",
        "--methods",
        ",".join(methods),
    )
    scores = read_rows(tmp_path, "scores")
    three, fcp, four, five, alone, refined = (
        np.mean([row["pesq_gain"] for row in scores if row["method"] == name]) for name in methods
    )
    assert max(three, fcp) < four < five
    assert five > 0.2
    assert refined > alone + 0.05
