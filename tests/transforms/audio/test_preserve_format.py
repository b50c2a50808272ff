"""`--format same` keeps each file's format, and WAV files keep their chunks."""

import hashlib
import json
import struct
import subprocess

import mutagen
import numpy as np
import pytest
import soundfile as sf
from mutagen import flac

from tests.audio_files import (
    ID3V2,
    VIDEO_INPUT,
    encode_audio,
    needs_ffmpeg,
    read_audio,
    run_ffmpeg,
    run_passthrough,
)
from tests.support import RATE, measure_error_db, read_rows_by_id, run_cli_without_beam

FORMATS = {
    "a.wav": ("WAV", "PCM_16"),
    "a.flac": ("FLAC", "PCM_24"),
    "deep/er/Loud.WAV": ("WAVEX", "PCM_24"),
    "eight.wav": ("WAV", "PCM_U8"),
    "phone.wav": ("WAV", "ULAW"),
    "float.wav": ("WAV", "DOUBLE"),
    "long.wav": ("RF64", "PCM_32"),
    "really flac.wav": ("FLAC", "PCM_16"),
    "b.aiff": ("AIFF", "PCM_16"),
    "b.caf": ("CAF", "PCM_16"),
    "b.sph": ("NIST", "PCM_16"),
    "b.mp3": ("MP3", "MPEG_LAYER_III"),
    "b.ogg": ("OGG", "VORBIS"),
    "b.opus": ("OGG", "OPUS"),
}
TIMECODE = 172_800_000


def list_tree(folder):
    return {str(path.relative_to(folder)) for path in folder.rglob("*")}


def pack_chunk(name, content):
    return name + struct.pack("<I", len(content)) + content + bytes(len(content) % 2)


def make_broadcast_wav(audio):
    wav = encode_audio(audio, subtype="PCM_24")
    bext = b"Scene 4".ljust(338, b"\0") + struct.pack("<Q", TIMECODE) + bytes(256)
    info = b"INFO" + pack_chunk(b"ICMT", b"Good take\0")
    tags = pack_chunk(b"bext", bext) + pack_chunk(b"LIST", info) + pack_chunk(b"iXML", b"<BWFXML/>")
    body = wav[8:36] + tags + wav[36:] + pack_chunk(b"id3 ", ID3V2)
    return b"RIFF" + struct.pack("<I", len(body)) + body


def read_timecode(path):
    data = path.read_bytes()
    return struct.unpack_from("<Q", data, data.index(b"bext") + 8 + 338)[0]


def probe(path, *options):
    command = ["ffprobe", "-v", "error", "-of", "json", *options, path]
    return json.loads(subprocess.run(command, check=True, capture_output=True).stdout)


def test_the_copy_has_the_same_tree_formats_and_lengths(tmp_path, mixture):
    folder, copy = tmp_path / "in", tmp_path / "out/audio"
    for subfolder in ("deep/er", "empty"):
        (folder / subfolder).mkdir(parents=True)
    for name, (container, subtype) in FORMATS.items():
        (folder / name).write_bytes(encode_audio(mixture[:20_001], container, subtype))
    for name in ("a.txt", "deep/.hidden", "._a.wav"):
        (folder / name).write_text(name)
    run_passthrough(folder, copy.parent, "--format", "same")

    assert list_tree(copy) == list_tree(folder)
    assert (copy / "deep/.hidden").read_text() == "deep/.hidden"
    assert {row["path"] for row in read_rows_by_id(copy.parent, "index").values()} == {
        f"audio/{name}" for name in FORMATS
    }
    for name, container in FORMATS.items():
        info = sf.info(copy / name)
        assert (info.format, info.subtype, info.frames) == (
            *container,
            sf.info(folder / name).frames,
        )
        lossy = name.endswith(("mp3", "ogg", "opus"))
        assert measure_error_db(read_audio(copy / name), read_audio(folder / name)) < (
            -12 if lossy else -90
        ), name


@needs_ffmpeg
@pytest.mark.parametrize(("rate", "kbps"), [(8000, 8), (16_000, 24), (48_000, 48), (44_100, 192)])
def test_an_mp3_keeps_its_length_and_about_its_size(tmp_path, mixture, rate, kbps):
    sf.write(tmp_path / "a.wav", mixture, RATE)
    run_ffmpeg(
        "-i", tmp_path / "a.wav", "-ar", str(rate), "-b:a", f"{kbps}k", old := tmp_path / "a.mp3"
    )
    run_passthrough(old, new := tmp_path / "dry.mp3", "--format", "same")
    assert measure_error_db(read_audio(new), read_audio(old)) < -6
    assert 0.6 < new.stat().st_size / old.stat().st_size < 1.8


def test_a_resume_copies_what_changed_and_overwrite_removes_only_ours(tmp_path, mixture):
    folder, out = tmp_path / "in", tmp_path / "out"
    folder.mkdir()
    sf.write(folder / "a.flac", mixture, RATE)
    (folder / "a.txt").write_text("one")
    run_cli_without_beam("dereverb", folder, "-o", out, "--format", "same", "--method", "wpe")
    assert (
        -40 < measure_error_db(read_audio(out / "audio/a.flac"), read_audio(folder / "a.flac")) < 0
    )
    (folder / "a.txt").write_text("two!")
    printed = run_cli_without_beam(
        "dereverb", folder, "-o", out, "--format", "same", "--method", "wpe"
    )
    assert "1 already done" in printed
    assert (out / "audio/a.txt").read_text() == "two!"
    (out / "audio/mine.txt").write_text("mine")
    run_passthrough(folder, out, "--format", "wav", "--overwrite")
    assert list_tree(out / "audio") == {"a.wav", "mine.txt"}


def test_what_cannot_be_written_is_refused(tmp_path, corpus):
    (tmp_path / "list.txt").write_text(str(corpus / "s0/u00.wav"))
    same = ["--format", "same"]
    assert "export --layout" in run_passthrough(
        tmp_path / "list.txt", tmp_path / "out", *same, status=2
    )
    assert "keeps the rate" in run_passthrough(
        corpus, tmp_path / "out", *same, "--channel", 0, status=2
    )
    assert "must end like" in run_passthrough(
        corpus / "s0/u00.wav", tmp_path / "a.mp4", *same, status=2
    )
    for name in ("a.mp4", "a.MKV", "a.aac", "a.zip"):
        assert ".wav and .flac" in run_passthrough(corpus / "s0/u00.wav", tmp_path / name, status=2)
    assert list_tree(tmp_path) == {"list.txt"}


@pytest.mark.parametrize("options", [[], ["--format", "same"]])
def test_a_broadcast_wav_keeps_every_chunk(tmp_path, mixture, options):
    (tmp_path / "in.wav").write_bytes(data := make_broadcast_wav(mixture[:8001]))
    run_passthrough(tmp_path / "in.wav", out := tmp_path / "out.wav", *options)
    assert data[36 : data.index(b"data")] in out.read_bytes()
    assert mutagen.File(out)["TIT2"] == "Title"
    assert np.array_equal(read_audio(out), read_audio(data))


def test_tags_follow_a_change_of_rate_or_container(tmp_path, mixture):
    (tmp_path / "in.wav").write_bytes(make_broadcast_wav(mixture[:8000]))
    for _ in range(2):  # the second replaces the first, which it knows as its own
        run_passthrough(tmp_path / "in.wav", tmp_path / "half.wav", "--sample-rate", RATE // 2)
        run_passthrough(tmp_path / "in.wav", tmp_path / "a.flac")
    assert read_timecode(tmp_path / "half.wav") == TIMECODE // 2
    tags = flac.FLAC(tmp_path / "a.flac")
    assert [tags[x] for x in ("title", "comment")] == [["Title"], ["Good take"]]
    run_passthrough(tmp_path / "a.flac", back := tmp_path / "back.wav")
    assert read_timecode(back) == TIMECODE
    with sf.SoundFile(back) as file:
        assert (file.title, file.comment) == ("Title", "Good take")
    assert "exists" in run_passthrough(back, tmp_path / "in.wav", status=2)


def test_a_sphere_file_keeps_its_header_fields(tmp_path, mixture):
    sphere = encode_audio(mixture[:8000], "NIST")
    head = sphere[:1024].replace(b"end_head", b"speaker_id -s4 abc0\nend_head")[:1024]
    (old := tmp_path / "old.sph").write_bytes(head + sphere[1024:])
    run_passthrough(old, new := tmp_path / "new.sph", "--format", "same")
    assert b"speaker_id -s4 abc0\n" in new.read_bytes()
    assert np.array_equal(read_audio(new), read_audio(old))


@needs_ffmpeg
@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("a.mp4", []),
        ("late.mp4", ["-itsoffset", "0.5"]),
        *(
            pytest.param(*case, marks=pytest.mark.slow)
            for case in [
                ("a.mov", []),
                ("a.avi", []),
                ("a.mkv", []),
                ("aac.mkv", []),
                ("late.mkv", ["-itsoffset", "0.5"]),
                ("a.webm", []),
                ("a.m4a", []),
                ("a.aac", []),
            ]
        ),
    ],
)
def test_a_video_keeps_its_picture_and_its_sound_stays_in_sync(tmp_path, mixture, name, options):
    sf.write(wav := tmp_path / "a.wav", mixture[: 2 * RATE], RATE)
    picture = [] if name in ("a.m4a", "a.aac") else VIDEO_INPUT
    codec = ["-c:a", "aac"] * (name == "aac.mkv")
    run_ffmpeg(
        *picture, *options, "-i", wav, *codec, "-metadata", "title=Talk", old := tmp_path / name
    )
    run_passthrough(old, new := tmp_path / f"dry-{name}", "--format", "same")

    def decode_in_sync(path):
        timed = ["-af", "aresample=16000:async=1:min_hard_comp=0.001:first_pts=0", "-f", "f32le"]
        return np.frombuffer(
            run_ffmpeg("-copyts", "-i", path, "-map", "a", *timed, "-"), np.float32
        )

    def summarise_streams(path):
        probed = probe(path, "-show_streams", "-show_format", "-show_packets")
        frames = [x.get("dts_time") for x in probed["packets"] if x["codec_type"] == "video"]
        copied = (
            run_ffmpeg("-i", path, "-map", "v", "-c", "copy", "-f", "data", "-") if frames else b""
        )
        codecs = [stream["codec_name"] for stream in probed["streams"]]
        title = probed["format"].get("tags", {}).get("title")
        return codecs, frames, hashlib.sha256(copied).digest(), title

    assert summarise_streams(new) == summarise_streams(old)
    before, after = decode_in_sync(old), decode_in_sync(new)
    assert abs(len(read_audio(new)) - len(read_audio(old))) <= 128
    lag = np.argmax(np.correlate(after[: 2 * RATE], before[2000 : 2 * RATE - 2000])) - 2000
    assert abs(lag) <= RATE // 1000
