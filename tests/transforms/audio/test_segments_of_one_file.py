"""The segments of one compressed recording are exact, and share one decoder."""

import shutil
import subprocess
from unittest import mock

import numpy as np
import pytest
import soundfile as sf

from tests.support import RATE, run_cli_without_beam
from transforms.audio import decode, ffmpeg
from transforms.audio.clip import Selection
from transforms.storage import file_cache

pytestmark = pytest.mark.skipif(not shutil.which("ffmpeg"), reason="ffmpeg is not installed")


def encode(audio, path, *options):
    sf.write(path.with_suffix(".wav"), audio, RATE)
    command = ["ffmpeg", "-v", "error", "-i", path.with_suffix(".wav"), *options, path]
    subprocess.run(command, check=True)
    return str(path)


def read(path, start_s=None, duration_s=None):
    with decode.open_clip(path, Selection(start_s, duration_s)) as clip:
        return clip.read(60)


@pytest.mark.parametrize(
    "options", [["-ar", "44100", "-b:a", "32k"], ["-b:a", "8k"], ["-write_xing", "0"]]
)
def test_an_mp3s_segments_are_those_of_the_whole_in_any_order(tmp_path, mixture, options):
    path = encode(np.resize(mixture, 6 * RATE), tmp_path / "a.mp3", *options)
    whole, rate = read(path), sf.info(path).samplerate
    starts_s = [4.4, 0.2, 1e-6, 3.3, 3.8, 2.5, 5.2, 5]
    with file_cache.enable_cache():
        for start_s in starts_s:
            expected = whole[round(start_s * rate) :][: rate // 2]
            assert abs(read(path, start_s, 0.5) - expected).max() < 1e-6  # float32's rounding


def test_a_shard_opens_each_recording_once_however_its_rows_are_ordered(tmp_path, mixture):
    names = [encode(mixture, tmp_path / name) for name in ("a.mp3", "b.m4a")]
    rows = [f"{name},{k / 4},0.1" for k in range(1, 6) for name in names]
    (tmp_path / "list.csv").write_text("\n".join(["path,start,duration", *rows]))
    with (
        mock.patch.object(ffmpeg, "transcode", wraps=ffmpeg.transcode) as transcode,
        mock.patch.object(decode, "_try_libsndfile", wraps=decode._try_libsndfile) as open_file,
    ):
        arguments = [tmp_path / "list.csv", "-o", tmp_path / "dry", "--method", "observed"]
        assert "10 done" in run_cli_without_beam("dereverb", *arguments)
    assert transcode.call_count == 1
    assert [call.args[0] for call in open_file.call_args_list].count(names[0]) == 1
