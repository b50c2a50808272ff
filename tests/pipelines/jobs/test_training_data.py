"""These tests cover `simulate --sample-rate` and `--no-reference`."""

import json

import numpy as np
import pytest
import scipy.signal
import soundfile as sf

from kpfcp_core.acoustics.rooms import measure_t60
from pipelines.job_options import WRITTEN_LAYOUTS
from tests.support import (
    decode_cell,
    read_audio_bytes,
    read_rows_by_id,
    read_run_file,
    run_cli_without_beam,
)

RATES = {"phone": 8000, "studio": 48_000, "wide": 16_000}


def draw_white(seconds, rate, seed=0):
    return 0.05 * np.random.default_rng(seed).standard_normal(round(seconds * rate))


def measure_top_db(audio):
    """Measure the top fifth of the band against its second fifth."""
    fifths = np.array_split(scipy.signal.welch(audio)[1], 5)
    return 10 * np.log10(fifths[4].mean() / fifths[1].mean())


def simulate(manifest, out, *options, status=0):
    return run_cli_without_beam("simulate", manifest, "-o", out, *options, status=status)


@pytest.fixture(scope="module")
def manifest(tmp_path_factory):
    """Return a list of half a second of white noise at each rate, with transcripts."""
    folder = tmp_path_factory.mktemp("clean")
    for name, rate in RATES.items():
        sf.write(folder / f"{name}.wav", draw_white(1, rate), rate)
    rows = [f"{name},{name}.wav,0.25,0.5,said {name},16000\n" for name in RATES]
    (folder / "list.csv").write_text("id,path,start,duration,text,sampling_rate\n" + "".join(rows))
    return folder / "list.csv"


@pytest.fixture(scope="module")
def measured(tmp_path_factory):
    """Return the options for a room and a noise at 16 kHz. The room's sound comes 0.1 s late."""
    folder = tmp_path_factory.mktemp("measured")
    response = draw_white(0.4, 16_000, 1) * 10 ** (-3 * np.arange(6400) / 16_000 / 0.3)
    response[0] = 0.9
    sf.write(folder / "room.wav", np.pad(response, (1600, 0)), 16_000, "FLOAT")
    sf.write(folder / "noise.wav", draw_white(1, 16_000, 2), 16_000)
    return ["--rirs", folder / "room.wav", "--noise", folder / "noise.wav"]


def test_simulated_rooms_fill_the_band_of_each_rate(manifest, tmp_path):
    options = ["--t60", 0.25, "--snr", "inf", "--keep-rirs", "--sample-rate", "same"]
    simulate(manifest, tmp_path, *options)
    rows, rirs = read_rows_by_id(tmp_path), read_rows_by_id(tmp_path, "rirs")
    for name, rate in RATES.items():
        assert rows[name]["sample_rate"] == rirs[name]["sample_rate"] == rate
        assert rows[name]["duration_s"] == 0.5
        assert abs(measure_top_db(decode_cell(rows[name]["audio"]))) < 4
        assert measure_t60(np.array(rirs[name]["response"]), rate) == pytest.approx(0.25, rel=0.03)


@pytest.mark.parametrize("snr_db", ["inf", -40])
def test_recorded_rooms_and_noise_fill_the_band_and_keep_time(manifest, measured, tmp_path, snr_db):
    printed = simulate(manifest, tmp_path, *measured, f"--snr={snr_db}", "--sample-rate", "same")
    assert "band was synthesised: studio\n" in printed
    for name, row in read_rows_by_id(tmp_path).items():
        rate, direct = RATES[name], decode_cell(row["reference"])
        assert abs(measure_top_db(decode_cell(row["audio"]))) < 4
        assert abs(measure_top_db(direct)) < 4
        assert row["t60_measured_s"] == pytest.approx(0.3, rel=0.1)
        clean = draw_white(1, rate)[rate // 4 :][: rate // 2]
        lag = scipy.signal.correlate(direct, clean).argmax() - (len(clean) - 1)
        assert 0 <= lag <= 0.02 * rate + 1


def test_no_reference_changes_no_mixture(manifest, measured, tmp_path):
    assert "The room delays the speech" in simulate(manifest, tmp_path / "with", *measured)
    simulate(manifest, tmp_path / "without", *measured, "--no-reference")
    assert read_audio_bytes(tmp_path / "with") == read_audio_bytes(tmp_path / "without")
    row = read_rows_by_id(tmp_path / "without")["studio"]
    assert "reference" not in row and row["sample_rate"] == 16_000
    assert not {"sample_rate", "no_reference"} & read_run_file(tmp_path / "with")["settings"].keys()
    for option in (["--no-reference"], ["--sample-rate", 8000]):
        printed = simulate(manifest, tmp_path / "with", *measured, *option, status=2)
        assert "other settings" in printed


def test_it_exports_to_every_layout(manifest, measured, tmp_path):
    simulate(manifest, out := tmp_path / "out", *measured, "--sample-rate", 8000, "--no-reference")
    for layout in WRITTEN_LAYOUTS:
        run_cli_without_beam("export", out, "-o", tmp_path / layout, "--layout", layout)
        again = tmp_path / f"{layout}-again"
        source = tmp_path / layout / ("manifest.json" if layout == "nemo" else "")
        run_cli_without_beam("dereverb", source, "-o", again, "--method", "observed")
        rows = read_rows_by_id(again).values()
        found = sorted((row["text"], row["sample_rate"], row["duration_s"]) for row in rows)
        assert found == [(f"said {name}", 8000, 0.5) for name in RATES]
    line = (tmp_path / "nemo" / "manifest.json").read_text().splitlines()[0]
    assert json.loads(line)["sampling_rate"] == 8000


@pytest.mark.parametrize("rate", ["0", "44.1", "native"])
def test_a_bad_rate_is_refused(manifest, tmp_path, rate):
    assert "--sample-rate" in simulate(manifest, tmp_path, "--sample-rate", rate, status=2)
