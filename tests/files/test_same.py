"""`--format same`, and the tags of `-o dry.wav`."""

import hashlib
import io
import json
import struct
import subprocess

import mutagen
import numpy as np
import pytest
import soundfile as sf
from mutagen import flac, id3

from tests.files.test_audio import ffmpeg, needs_ffmpeg, read, saved
from tests.files.test_structure import ID3, PICTURE
from tests.support import RATE, by_id, error_db, quick
from transforms.audio.tags import read_tags

WRITTEN = {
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


def dry(source, target, *options, status=0):
    return quick("dereverb", source, "-o", target, "--method", "observed", *options, status=status)


def tree(folder):
    return {str(path.relative_to(folder)) for path in folder.rglob("*")}


def chunk(name, content):
    return name + struct.pack("<I", len(content)) + content + bytes(len(content) % 2)


def broadcast_wav(audio):
    wav = saved(audio, subtype="PCM_24")
    bext = b"Scene 4".ljust(338, b"\0") + struct.pack("<Q", TIMECODE) + bytes(256)
    info = b"INFO" + chunk(b"ICMT", b"Good take\0")
    tags = chunk(b"bext", bext) + chunk(b"LIST", info) + chunk(b"iXML", b"<BWFXML/>")
    body = wav[8:36] + tags + wav[36:] + chunk(b"id3 ", ID3)
    return b"RIFF" + struct.pack("<I", len(body)) + body


def timecode(path):
    data = path.read_bytes()
    return struct.unpack_from("<Q", data, data.index(b"bext") + 8 + 338)[0]


def probe(path, *options):
    command = ["ffprobe", "-v", "error", "-of", "json", *options, path]
    return json.loads(subprocess.run(command, check=True, capture_output=True).stdout)


def test_the_copy_has_the_same_tree_formats_and_lengths(tmp_path, mixture):
    folder, copy = tmp_path / "in", tmp_path / "out/audio"
    for place in ("deep/er", "empty"):
        (folder / place).mkdir(parents=True)
    for name, (kind, subtype) in WRITTEN.items():
        (folder / name).write_bytes(saved(mixture[:20_001], kind, subtype))
    for name in ("a.txt", "deep/.hidden", "._a.wav"):
        (folder / name).write_text(name)
    dry(folder, copy.parent, "--format", "same")

    assert tree(copy) == tree(folder)
    assert (copy / "deep/.hidden").read_text() == "deep/.hidden"
    assert {row["path"] for row in by_id(copy.parent, "index").values()} == {
        f"audio/{name}" for name in WRITTEN
    }
    for name, kind in WRITTEN.items():
        info = sf.info(copy / name)
        assert (info.format, info.subtype, info.frames) == (*kind, sf.info(folder / name).frames)
        lossy = name.endswith(("mp3", "ogg", "opus"))
        assert error_db(read(copy / name), read(folder / name)) < (-12 if lossy else -90), name


@needs_ffmpeg
@pytest.mark.parametrize(("rate", "kbps"), [(8000, 8), (16_000, 24), (48_000, 48), (44_100, 192)])
def test_an_mp3_keeps_its_length_and_about_its_size(tmp_path, mixture, rate, kbps):
    sf.write(tmp_path / "a.wav", mixture, RATE)
    ffmpeg(
        "-i", tmp_path / "a.wav", "-ar", str(rate), "-b:a", f"{kbps}k", old := tmp_path / "a.mp3"
    )
    dry(old, new := tmp_path / "dry.mp3", "--format", "same")
    assert error_db(read(new), read(old)) < -6
    assert 0.6 < new.stat().st_size / old.stat().st_size < 1.8


def test_tags_that_are_damaged_are_no_tags():
    mp4 = b"\0\0\0\x10ftypisom\0\0\0\0\0\0\0\1mdat" + b"\xff" * 8
    assert read_tags(io.BytesIO(mp4)).texts == {}


def test_a_resume_copies_what_changed_and_overwrite_removes_only_ours(tmp_path, mixture):
    folder, out = tmp_path / "in", tmp_path / "out"
    folder.mkdir()
    sf.write(folder / "a.flac", mixture, RATE)
    (folder / "a.txt").write_text("one")
    quick("dereverb", folder, "-o", out, "--format", "same", "--method", "wpe")
    assert -40 < error_db(read(out / "audio/a.flac"), read(folder / "a.flac")) < 0
    (folder / "a.txt").write_text("two!")
    printed = quick("dereverb", folder, "-o", out, "--format", "same", "--method", "wpe")
    assert "1 already done" in printed
    assert (out / "audio/a.txt").read_text() == "two!"
    (out / "audio/mine.txt").write_text("mine")
    dry(folder, out, "--format", "wav", "--overwrite")
    assert tree(out / "audio") == {"a.wav", "mine.txt"}


def test_what_cannot_be_written_is_refused(tmp_path, corpus):
    (tmp_path / "list.txt").write_text(str(corpus / "s0/u00.wav"))
    same = ["--format", "same"]
    assert "export --layout" in dry(tmp_path / "list.txt", tmp_path / "out", *same, status=2)
    assert "keeps the rate" in dry(corpus, tmp_path / "out", *same, "--channel", 0, status=2)
    assert "must end like" in dry(corpus / "s0/u00.wav", tmp_path / "a.mp4", *same, status=2)
    for name in ("a.mp4", "a.MKV", "a.aac", "a.zip"):
        assert ".wav and .flac" in dry(corpus / "s0/u00.wav", tmp_path / name, status=2)
    assert tree(tmp_path) == {"list.txt"}


@pytest.mark.parametrize("options", [[], ["--format", "same"]])
def test_a_broadcast_wav_keeps_every_chunk(tmp_path, mixture, options):
    (tmp_path / "in.wav").write_bytes(data := broadcast_wav(mixture[:8001]))
    dry(tmp_path / "in.wav", out := tmp_path / "out.wav", *options)
    assert data[36 : data.index(b"data")] in out.read_bytes()
    assert mutagen.File(out)["TIT2"] == "Title"
    assert np.array_equal(read(out), read(data))


def test_tags_follow_a_change_of_rate_or_container(tmp_path, mixture):
    (tmp_path / "in.wav").write_bytes(broadcast_wav(mixture[:8000]))
    for _ in range(2):  # the second replaces the first, which it knows as its own
        dry(tmp_path / "in.wav", tmp_path / "half.wav", "--sample-rate", RATE // 2)
        dry(tmp_path / "in.wav", tmp_path / "a.flac")
    assert timecode(tmp_path / "half.wav") == TIMECODE // 2
    tags = flac.FLAC(tmp_path / "a.flac")
    assert [tags[x] for x in ("title", "comment")] == [["Title"], ["Good take"]]
    dry(tmp_path / "a.flac", back := tmp_path / "back.wav")
    assert timecode(back) == TIMECODE
    with sf.SoundFile(back) as file:
        assert (file.title, file.comment) == ("Title", "Good take")
    assert "exists" in dry(back, tmp_path / "in.wav", status=2)


def test_compressed_files_keep_their_tags_and_covers(tmp_path, mixture):
    (folder := tmp_path / "in").mkdir()
    for name in ("a.flac", "b.ogg", "b.opus", "b.mp3"):
        (folder / name).write_bytes(saved(mixture[:8000], *WRITTEN[name]))
        file = mutagen.File(folder / name)
        if name == "b.mp3":
            file.add_tags()
            file.tags.add(id3.TIT2(text="Zoë"))
            file.tags.add(id3.APIC(mime="image/png", data=b"cover"))
        else:
            file["title"], file["mine"] = "Zoë", ["x", "y"]
        if name == "a.flac":
            picture = flac.Picture()
            picture.data = b"cover"
            file.add_picture(picture)
        file.save()
    sphere = saved(mixture[:8000], "NIST")
    head = sphere[:1024].replace(b"end_head", b"speaker_id -s4 abc0\nend_head")[:1024]
    (folder / "c.sph").write_bytes(head + sphere[1024:])
    dry(folder, tmp_path / "out", "--format", "same")
    copy = tmp_path / "out/audio"
    for name in ("a.flac", "b.ogg", "b.opus", "b.mp3"):
        assert dict(mutagen.File(copy / name)) == dict(mutagen.File(folder / name)) != {}
        assert len(read(copy / name)) == 8000
    assert flac.FLAC(copy / "a.flac").pictures[0].data == b"cover"
    assert b"speaker_id -s4 abc0\n" in (copy / "c.sph").read_bytes()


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
    picture = [] if name in ("a.m4a", "a.aac") else PICTURE
    codec = ["-c:a", "aac"] * (name == "aac.mkv")
    ffmpeg(*picture, *options, "-i", wav, *codec, "-metadata", "title=Talk", old := tmp_path / name)
    dry(old, new := tmp_path / f"dry-{name}", "--format", "same")

    def played(path):
        timed = ["-af", "aresample=16000:async=1:min_hard_comp=0.001:first_pts=0", "-f", "f32le"]
        return np.frombuffer(ffmpeg("-copyts", "-i", path, "-map", "a", *timed, "-"), np.float32)

    def facts(path):
        found = probe(path, "-show_streams", "-show_format", "-show_packets")
        frames = [x.get("dts_time") for x in found["packets"] if x["codec_type"] == "video"]
        copied = ffmpeg("-i", path, "-map", "v", "-c", "copy", "-f", "data", "-") if frames else b""
        codecs = [stream["codec_name"] for stream in found["streams"]]
        title = found["format"].get("tags", {}).get("title")
        return codecs, frames, hashlib.sha256(copied).digest(), title

    assert facts(new) == facts(old)
    before, after = played(old), played(new)
    assert abs(len(read(new)) - len(read(old))) <= 128
    lag = np.argmax(np.correlate(after[: 2 * RATE], before[2000 : 2 * RATE - 2000])) - 2000
    assert abs(lag) <= RATE // 1000
