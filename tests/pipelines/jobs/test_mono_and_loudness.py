"""These tests cover `dereverb --mono` and `--loudness`, and the warning of `--channel`."""

import numpy as np
import pyloudnorm
import pytest
import soundfile as sf

from kpfcp_core.dsp import downmix
from kpfcp_core.dsp.limiter import CEILING
from tests.audio_files import run_passthrough
from tests.support import (
    RATE,
    decode_cell,
    measure_error_db,
    read_rows_by_id,
    read_run_file,
    run_cli_without_beam,
)
from transforms.steps.loudness import LoudnessNormaliser
from transforms.utterance import Utterance

LEFT, RIGHT, CENTRE, OPPOSITE = (1, 0.04), (0.04, 1), (1, 1), (1, -1)
WARNING = "leaves out speech"


@pytest.fixture(scope="module")
def speech(clean):
    return 0.5 * clean[RATE // 2 :][: 2 * RATE] / np.abs(clean).max()


def take_turns(speech, *gains):
    """Return a recording of one turn for each talker's gains on the channels."""
    return np.concatenate([speech[:, None] * np.float32(each) for each in gains])


def write_folder(folder, **recordings):
    folder.mkdir()
    for name, audio in recordings.items():
        sf.write(folder / f"{name}.wav", audio, RATE, "PCM_24")
    return folder


def measure_lufs(audio, rate=RATE):
    return pyloudnorm.Meter(rate, "DeMan").integrated_loudness(audio)


@pytest.mark.parametrize(
    "talkers",
    [
        [LEFT, RIGHT],
        [OPPOSITE],
        [(1, -0.7), (0, 1)],
        [CENTRE] * 20 + [OPPOSITE],
        [CENTRE, (0.1, -0.1)],
        [(1, 0)],
        [(1, -1, 0), (0, 0, 1)],
        [(1, 1, -1, -1), (1, -1, 1, -1), (0, 0, 0, 1)],
    ],
)
def test_no_talker_is_lost(speech, talkers):
    weights = downmix.choose_mix_weights([take_turns(speech, *talkers)], RATE)
    kept_db = 20 * np.log10(np.abs(np.array(talkers) @ weights) / np.abs(talkers).max(axis=1))
    assert kept_db.min() > -6 and kept_db.max() < 4


def test_talkers_who_speak_at_once_get_equal_weights(speech):
    both = np.stack([speech, 0.2 * speech[::-1]], 1)
    assert np.ptp(downmix.choose_mix_weights([both], RATE)) == 0


def test_a_long_recording_keeps_few_frames_from_all_of_it(speech, monkeypatch):
    monkeypatch.setattr(downmix, "_MAX_VALUES", 200)
    blocks = [take_turns(speech, each) for each in [CENTRE] * 16 + [OPPOSITE] * 4]
    assert len(downmix._measure_covariances(blocks, RATE // 5)) <= 50
    assert downmix.choose_mix_weights(blocks, RATE).tolist() == [1, 0]


def test_mono_in_a_dataset(speech, tmp_path):
    recordings = {
        "same": take_turns(speech, CENTRE),
        "opposite": take_turns(speech, OPPOSITE),
        "one": speech,
        "ten": take_turns(speech, [1] * 10),
        "streamed": take_turns(speech, *[OPPOSITE] * 12),
        "silent": np.zeros((100, 2)),
    }
    folder, out = write_folder(tmp_path / "in", **recordings), tmp_path / "out"
    printed = run_passthrough(folder, out, "--mono")
    assert "inverted, lowered or left out: opposite and 1 more" in printed
    for name, row in read_rows_by_id(out).items():
        first = recordings[name].reshape(len(recordings[name]), -1)[:, 0]
        assert row["channels"] == 1
        np.testing.assert_allclose(decode_cell(row["audio"]), first, atol=1e-5)
    assert "mono was True" in run_passthrough(folder, out, status=2)
    assert "keeps the rate" in run_passthrough(folder, out, "--mono", "--format", "same", status=2)


def test_an_array_is_dried_together_and_then_mixed(speech, tmp_path):
    sf.write(
        source := tmp_path / "in.wav",
        np.stack([speech[1:RATE], -speech[: RATE - 1]], 1),
        RATE,
        "FLOAT",
    )
    options = ["dereverb", source, "--method", "awpe", "--array", "-o"]
    run_cli_without_beam(*options, tmp_path / "both.wav")
    run_cli_without_beam(*options, tmp_path / "mono.wav", "--mono")
    weights = downmix.choose_mix_weights([sf.read(source)[0]], RATE)
    expected = sf.read(tmp_path / "both.wav")[0] @ weights
    assert measure_error_db(sf.read(tmp_path / "mono.wav")[0], expected) < -60


@pytest.mark.parametrize("container", ["parquet", "wav", "flac"])
def test_loudness_is_met_after_resampling(speech, tmp_path, container):
    hiss = np.diff(np.random.default_rng(0).normal(0, 0.02, len(speech) + 1))
    recordings = {
        "faint": speech / 100,
        "hissing": speech + hiss,  # resampling takes much of its loudness
        "stereo": take_turns(speech, CENTRE),
        "streamed": np.concatenate([speech / 3] * 20 + [speech / 30] * 4),
    }
    folder, out = write_folder(tmp_path / "in", **recordings), tmp_path / "out"
    options = ["--loudness", -26, "--sample-rate", 8000, "--format", container]
    assert "turned down" not in run_passthrough(folder, out, *options)
    assert read_run_file(out)["settings"]["loudness_lufs"] == -26
    for name, row in read_rows_by_id(out, "audio" if container == "parquet" else "index").items():
        audio = decode_cell(row["audio"]) if "audio" in row else sf.read(out / row["path"])[0]
        assert measure_lufs(audio, 8000) == pytest.approx(-26, abs=0.2)
        assert len(audio) == len(recordings[name]) // 2
        if name != "hissing":
            gain_db = 20 * np.log10(audio.std() / recordings[name].std())
            assert row["gain_db"] == pytest.approx(gain_db, abs=0.3)


def test_peaks_are_limited_and_silence_stays(speech, tmp_path):
    clicked = np.tile(speech / 10, 4)
    clicked[[0, 4 * RATE - 1, 4 * RATE + 40, -1]] = 0.9  # at the ends, and where blocks meet
    noise = np.random.default_rng(0).normal(0, 1e-3, 2 * RATE)
    recordings = {"clicked": clicked, "noise": noise, "zeros": 0 * noise, "word": speech[:3000]}
    folder, out = write_folder(tmp_path / "in", **recordings), tmp_path / "out"
    printed = run_passthrough(folder, out, "--loudness", -20)
    assert "reach --loudness and not clip: clicked\n" in printed
    assert "not raised to --loudness: noise and 1 more" in printed
    rows = read_rows_by_id(out)
    audio = {name: decode_cell(row["audio"]) for name, row in rows.items()}
    assert measure_lufs(audio["clicked"]) == pytest.approx(-20, abs=0.2)
    assert np.abs(audio["clicked"]).max() <= CEILING + 1e-6
    between = slice(RATE, 3 * RATE)
    expected = clicked[between] * 10 ** (rows["clicked"]["gain_db"] / 20)
    assert measure_error_db(audio["clicked"][between], expected) < -60
    assert measure_lufs(np.tile(audio["word"], 6)) == pytest.approx(-20, abs=0.5)
    assert rows["noise"]["gain_db"] == rows["zeros"]["gain_db"] == 0
    np.testing.assert_allclose(audio["noise"], noise, atol=1e-6)


@pytest.mark.parametrize(("left", "is_raised"), [(0.1, True), (0.01, False)])
def test_a_remnant_of_what_drying_removed_is_not_raised(speech, left, is_raised):
    level = LoudnessNormaliser(-23, Utterance("a", speech[:, None] / 2, RATE))
    list(level.normalise([speech[:, None] / 2 * left], RATE))
    assert (level.gain_db > 0) == is_raised


def test_a_single_file_says_what_it_reached(speech, tmp_path):
    sf.write(source := tmp_path / "in.wav", take_turns(speech, OPPOSITE), RATE, "FLOAT")
    out = tmp_path / "out.wav"
    for target in (-23, -14):
        printed = run_passthrough(source, out, "--mono", "--loudness", target)
        assert measure_lufs(sf.read(out)[0]) == pytest.approx(target, abs=0.2)
        assert "LUFS after a gain" in printed and "Warning" not in printed
    assert "Warning: over 0.5 LU under" in run_passthrough(source, out, "--loudness", 0)
    assert np.abs(sf.read(out)[0]).max() < 1
    for wrong in ("23", "nan", "-90"):
        assert "such as -23" in run_passthrough(source, out, "--loudness", wrong, status=2)


@pytest.mark.slow
def test_quality_has_the_written_loudness_and_no_gain_in_speech_lost(speech, tmp_path):
    folder = write_folder(tmp_path / "in", talk=take_turns(speech / 10, OPPOSITE))
    run_passthrough(folder, tmp_path / "out", "--mono", "--loudness", -12, "--score")
    row = read_rows_by_id(tmp_path / "out", "quality")["talk"]
    assert row["loudness_lufs_after"] == pytest.approx(-12, abs=0.2)
    assert row["speech_lost_db"] == pytest.approx(0, abs=0.01)


def test_channel_warns_only_of_louder_speech(speech, tmp_path):
    noise = np.random.default_rng(0).normal(0, 0.3, len(speech)).clip(-1, 1)
    folder = write_folder(
        tmp_path / "in",
        interview=take_turns(speech, LEFT, RIGHT),
        alike=take_turns(speech, (0.5, 1)),
        hiss=np.stack([speech / 10, noise], 1),
        left=take_turns(speech, LEFT),
        mono=speech,
    )
    assert "every talker): interview\n" in run_passthrough(folder, tmp_path / "a", "--channel", 0)
    assert WARNING in run_passthrough(folder / "left.wav", tmp_path / "b.wav", "--channel", 1)
    (chosen := folder / "list.csv").write_text("path,channel\ninterview.wav,0\n")
    assert WARNING not in run_passthrough(chosen, tmp_path / "c", "--channel", 0)
