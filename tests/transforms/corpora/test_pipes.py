"""Pipe commands are understood or refused by name, and never run. ffmpeg judges what they mean."""

import io
import shutil
import subprocess

import numpy as np
import pytest
import soundfile as sf
import soxr

from kpfcp_core import InputError
from tests.corpora import dry, noise, wav, write_files
from tests.support import RATE, decode_cell, read_rows_by_id
from transforms.corpora.layouts.pipes import parse_pipe

TO_8K = {"sample_rate": 8000}


@pytest.mark.parametrize(
    ("command", "channel", "conversion"),
    [
        ("cat a.x", None, None),
        ("flac -cds < a.x 2>/dev/null", None, None),
        ("wav-copy a.x -", None, None),
        ("$KALDI_ROOT/tools/sph2pipe -f wav -p -c2 a.x", 1, None),
        ("sox a.x -r 8k -t wav -", None, TO_8K),
        ("sox -V1 -t mp3 a.x -b 16 -t wav - rate -v 8000 dither", None, TO_8K),
        ("sox a.x --rate=8000 -c1 -t wav - remix 3", 2, TO_8K),
        ("sox a.x -t wav - remix - speed 1.0", None, {"channels": 1}),
        ("/bin/sox a.x -r 8000 -c 1 -b 16 -t wav - downsample", None, TO_8K | {"channels": 1}),
        ("sox -c 1 -t wavpcm -e signed-integer a.x -t wavpcm -", None, {"source_channels": 1}),
        ("flac -s -c -d a.x|sox -t wav - -t wav -r 16000 - | sox - -r 8000 -t wav -", None, TO_8K),
        ("ffmpeg -v 8 -i 'a.x' -f wav -acodec pcm_s16le -", None, None),
        ("ffmpeg -i a.x -ar 8000 -map_channel 0.0.1  -f wav -threads 1 pipe:1", 1, TO_8K),
        ('ffmpeg -i a.x -vn -af "pan=mono|c0=c1,aresample=8000" -ac 1 -f wav -', 1, TO_8K),
        ("sph2pipe a.x -f wav -c 1 -p | ffmpeg -i pipe:0 -ar 8000 -f wav pipe:1", 0, TO_8K),
    ],
)
def test_a_pipe_that_only_decodes_resamples_or_picks_is_understood(command, channel, conversion):
    assert parse_pipe(command) == ("a.x", channel, conversion)


@pytest.mark.parametrize(
    ("command", "named"),
    [
        ("flac -cds a.flac | sox - -t wav - speed 0.9", "speed 0.9"),
        ("sox --vol 0.5 a.wav -t wav -", "--vol"),
        ("sox -v 0.5 a.wav -t wav -", "-v 0.5"),
        ("sox a.wav -t wav - rate 8k trim 0 1", "trim 0 1"),
        ("sox a.wav -t wav - remix 1,2", "remix 1,2"),
        ("sox a.wav -t wav - downsample", "downsample"),
        ("sox a.wav -e u-law -t wav -", "u-law"),
        ("sox -t raw -r 8000 a.raw -t wav -", "raw"),
        ("sox -m a.wav b.wav -t wav -", "-m"),
        ("sox a.wav b.wav -t wav -", "one file"),
        ("sox a.wav -r 8000 -t wav - | sox - -r 16000 -t wav -", "loss of band"),
        ("sox a.wav -r 8000 -t wav - | sox -r 9000 - -t wav -", "speed"),
        ("sph2pipe -c 1 a.sph | sox - -t wav - remix 2", "channels"),
        ("ffmpeg -ss 3 -i a.mp3 -f wav -", "-ss 3"),
        ("ffmpeg -i a.mp3 -af aresample=8000,volume=2 -f wav -", "volume=2"),
        ("ffmpeg -i a.mkv -map 0:a:1 -f wav -", "0:a:1"),
        ("ffmpeg -i a.wav -map_channel 0.0.1 -map_channel 0.0.0 -f wav -", "map_channel"),
        ("ffmpeg -i a.wav -c:a pcm_mulaw -f wav -", "pcm_mulaw"),
        ("ffmpeg -i a.wav -i b.wav -f wav -", "one file"),
        ("cat a.wav | wav-reverberate --impulse-response=r.wav - -", "wav-reverberate"),
        ("cat a.wav; touch b", "shell"),
        ("cat $(ls)", "shell"),
        ('cat "$HOME/a.wav"', "shell"),
        ("cat a.wav || cat b.wav", "none of"),
        ("cat 'a.wav", "shell"),
    ],
)
def test_any_other_pipe_is_refused_by_what_it_does(command, named):
    with pytest.raises(InputError) as caught:
        parse_pipe(command)
    assert named in str(caught.value)


@pytest.mark.skipif(not shutil.which("ffmpeg"), reason="needs ffmpeg")
def test_a_pipes_segments_are_those_of_what_ffmpeg_writes(tmp_path):
    audio = soxr.resample(noise(0, 0.6, channels=2), 4, 20)  # 3 s, far below either rate's limit
    path = write_files(tmp_path, {"a.wav": audio}) / "a.wav"
    options = {"mix": "-ac 1", "low": "-ar 11025 -ac 1", "up": "-af pan=mono|c0=c1 -ar 44100"}
    quoted = {name: x.replace("|", "'|'") for name, x in options.items()}
    scp = "".join(f"{name} ffmpeg -i {path} {x} -f wav - |\n" for name, x in quoted.items())
    segments = "".join(f"{x}-part {x} 1.4 2.2\n{x}-all {x} 0 -1\n" for x in options)
    write_files(tmp_path, {"k/wav.scp": scp, "k/segments": segments})
    rows, _ = dry(tmp_path / "out", tmp_path / "k")
    for name, words in options.items():
        command = ["ffmpeg", "-v", "error", "-i", path, *words.split(), "-f", "wav", "-"]
        piped, rate = sf.read(io.BytesIO(subprocess.check_output(command)))
        whole, part = (decode_cell(rows[f"{name}-{x}"]["audio"]) for x in ("all", "part"))
        assert (rows[f"{name}-part"]["sample_rate"], len(whole)) == (rate, len(piped))
        assert np.abs(whole - piped)[200:-200].max() < 2e-3
        assert np.abs(part - whole[round(1.4 * rate) : round(2.2 * rate)]).max() < 1e-4


def test_what_only_the_file_can_show_fails_that_recording(tmp_path):
    write_files(tmp_path, {"two.wav": noise(0, channels=2), "six.wav": noise(1, channels=6)})
    scp = {
        "mean": "sox six.wav -c 1 -t wav -",
        "weighted": "ffmpeg -i six.wav -ac 1 -f wav -",
        "slowed": "sox -r 8000 two.wav -t wav -",
    }
    write_files(tmp_path, {"wav.scp": "".join(f"{k} {v} |\n" for k, v in scp.items())})
    rows, _ = dry(tmp_path / "out", tmp_path / "wav.scp", status=1)
    assert np.abs(decode_cell(rows["mean"]["audio"]) - noise(1, channels=6).mean(1)).max() < 1e-4
    failures = read_rows_by_id(tmp_path / "out", "failures")
    assert "mix of 6 channels" in failures["weighted"]["reason"]
    assert "change of speed" in failures["slowed"]["reason"]


def test_an_edited_pipe_is_done_again(tmp_path):
    for rate in (8000, 12_000):
        write_files(tmp_path, {"wav.scp": f"a sox a.wav -r {rate} -t wav - |\n"})
        if rate == 8000:
            write_files(tmp_path, {"a.wav": wav(noise(0))})
        [row] = dry(tmp_path / "out", tmp_path / "wav.scp")[0].values()
        assert (row["sample_rate"], row["duration_s"]) == (rate, len(noise(0)) / RATE)
