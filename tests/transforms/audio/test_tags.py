"""Tags and pictures reach the output. mutagen writes and reads them here, independently of us."""

import base64
import io
import os
import random
import subprocess
import sys
import zlib

import mutagen
import numpy as np
import pytest
import soundfile as sf
from mutagen import apev2, asf, flac, id3, mp4, ogg

from tests.audio_files import (
    ID3V2,
    VIDEO_INPUT,
    encode_audio,
    needs_ffmpeg,
    read_audio,
    run_ffmpeg,
    run_passthrough,
)
from tests.support import RATE
from transforms.audio import tags

COVER = b"\x89PNG\r\n\x1a\n" + b"\0\xff\xe0" + random.Random(0).randbytes(70_000)  # two Ogg pages
FORMATS = {
    ".wav": ("WAV", "PCM_16"),
    ".aiff": ("AIFF", "PCM_16"),
    ".flac": ("FLAC", "PCM_16"),
    ".mp3": ("MP3", "MPEG_LAYER_III"),
    ".ogg": ("OGG", "VORBIS"),
    ".opus": ("OGG", "OPUS"),
}
FFMPEG_OPTIONS = {
    ".oga": ["-c:a", "flac"],
    ".ogv": ["-c:v", "libtheora", "-s", "64x64"],
}
SAME = ("--format", "same")


def make_id3(version=4, cover=COVER):
    frames = id3.ID3()
    frames.add(id3.TIT2(encoding=1, text="Zoë Ā"))
    frames.add(id3.TDRC(text="2020-03-04"))
    frames.add(id3.TCON(text="(101)"))
    frames.add(id3.COMM(encoding=1, desc="", lang="eng", text="Good take"))
    frames.add(id3.TXXX(encoding=1, desc="Mine", text="x"))
    frames.add(id3.APIC(encoding=1, desc="aĀ", mime="image/png", data=cover))
    if version == 3:
        frames.update_to_v23()
    return frames


def make_tagged(path, audio, cover=COVER):
    """Write a short file with a title, a field of the user's own and, where possible, a cover."""
    if path.suffix in FORMATS:
        path.write_bytes(encode_audio(audio[:8000], *FORMATS[path.suffix]))
    else:
        sf.write(wav := path.with_name("source.wav"), audio[:8000], RATE)
        video = VIDEO_INPUT * (path.suffix in (".ogv", ".mp4"))
        run_ffmpeg(*video, "-i", wav, *FFMPEG_OPTIONS.get(path.suffix, []), path)
    if path.suffix in (".aac", ".mp2", ".mp3"):
        make_id3(cover=cover).save(path)
        return path
    file = mutagen.File(path)
    picture = flac.Picture()
    picture.mime, picture.data = "image/png", cover
    if path.suffix in (".wav", ".aiff"):
        file.add_tags()
        file.tags.update(make_id3())
    elif isinstance(file, mp4.MP4):
        file["\xa9nam"], file["----:org.example:mine"] = "Zoë Ā", [b"x", b"y"]
        if cover:
            file["covr"] = [mp4.MP4Cover(cover, mp4.MP4Cover.FORMAT_PNG)]
    else:
        file["Title"], file["mine"] = "Zoë Ā", ["x", "y"]
        if isinstance(file, flac.FLAC):
            file.add_picture(picture)
        elif isinstance(file, asf.ASF):
            file["large"] = [asf.ASFByteArrayAttribute(COVER)]
        elif path.suffix == ".wv":
            file["Cover Art (Front)"] = b"cover.png\0" + cover
        else:
            file["metadata_block_picture"] = base64.b64encode(picture.write()).decode()
    file.save()
    return path


def through_ffmpeg(*suffixes):
    return [pytest.param(suffix, marks=needs_ffmpeg) for suffix in suffixes]


@pytest.mark.parametrize("suffix", FORMATS)
def test_the_same_format_keeps_tags_and_covers_without_ffmpeg(
    tmp_path, mixture, suffix, monkeypatch
):
    old = make_tagged(tmp_path / f"old{suffix}", mixture)
    monkeypatch.setenv("PATH", "")
    run_passthrough(old, new := tmp_path / f"new{suffix}", *SAME)
    before, after = mutagen.File(old), mutagen.File(new)
    assert dict(after) == dict(before) != {}
    assert getattr(after, "pictures", None) == getattr(before, "pictures", None)
    assert len(read_audio(new)) == 8000


@needs_ffmpeg
@pytest.mark.parametrize(
    "suffix",
    [
        *(".m4a", ".wma", ".oga"),
        *(
            pytest.param(suffix, marks=pytest.mark.slow)
            for suffix in (".mp4", ".wv", ".spx", ".ogv", ".aac", ".mp2")
        ),
    ],
)
def test_formats_that_ffmpeg_writes_keep_the_tags_that_it_would_drop(tmp_path, mixture, suffix):
    cover = run_ffmpeg(*VIDEO_INPUT, "-frames:v", "1", "-c:v", "png", "-f", "image2pipe", "-")
    old = make_tagged(tmp_path / f"old{suffix}", mixture, cover)
    run_passthrough(old, new := tmp_path / f"new{suffix}", *SAME)
    load = id3.ID3 if suffix == ".aac" else mutagen.File
    assert dict(load(new)) == dict(load(old)) != {}
    assert abs(len(read_audio(new)) - len(read_audio(old))) <= 1152


@pytest.mark.parametrize("suffix", [".ogg", ".opus"])
def test_ogg_pages_are_numbered_and_have_true_checksums(tmp_path, mixture, suffix):
    old = make_tagged(tmp_path / f"old{suffix}", mixture)
    run_passthrough(old, new := tmp_path / f"new{suffix}", *SAME)
    file, pages = io.BytesIO(data := new.read_bytes()), []
    while file.tell() < len(data):
        pages.append(ogg.OggPage(file))
    assert [page.sequence for page in pages] == list(range(len(pages)))
    assert b"".join(page.write() for page in pages) == data  # mutagen computes the checksums anew
    assert [page.continued for page in pages[1:]] == [not page.complete for page in pages[:-1]]


@pytest.mark.parametrize("version", [3, 4])
def test_an_mp3_keeps_its_id3v2_version_and_its_ape_and_id3v1_tags(tmp_path, mixture, version):
    audio = encode_audio(mixture[:8000], *FORMATS[".mp3"])
    (old := tmp_path / "old.mp3").write_bytes(audio)
    (ape := apev2.APEv2()).update({"Title": "Zoë"})
    ape.save(old)
    make_id3(version).save(old, v1=2, v2_version=version)
    leading, trailing = old.read_bytes().split(audio)
    assert (leading[3], trailing[:8], trailing[-128:-125]) == (version, b"APETAGEX", b"TAG")
    run_passthrough(old, new := tmp_path / "new.mp3", *SAME)
    assert new.read_bytes().startswith(leading + b"\xff")
    assert new.read_bytes().endswith(trailing)
    assert len(read_audio(new)) == 8000


@pytest.mark.parametrize("suffix", [*FORMATS, *through_ffmpeg(".m4a")])
def test_tags_and_covers_are_converted_to_wav_and_flac(tmp_path, mixture, suffix):
    old = make_tagged(tmp_path / f"old{suffix}", mixture)
    for target in ("new.wav", "new.flac", "new.flac"):  # kpfcp knows its own file, and replaces it
        run_passthrough(old, tmp_path / target)
    as_wav, as_flac = mutagen.File(tmp_path / "new.wav"), flac.FLAC(tmp_path / "new.flac")
    assert as_wav["TIT2"].text == as_flac["title"] == ["Zoë Ā"]
    for pictures in (as_wav.tags.getall("APIC"), as_flac.pictures):
        assert [(x.mime, x.data) for x in pictures] == [("image/png", COVER)]
    assert np.array_equal(read_audio(tmp_path / "new.wav"), read_audio(tmp_path / "new.flac"))


@pytest.mark.parametrize("version", [3, 4])
def test_id3v2_fields_get_their_vorbis_names(version):
    make_id3(version).save(file := io.BytesIO(b"audio"), v2_version=version)
    assert tags.read_tags(file).texts == {
        "title": ["Zoë Ā"],
        "date": ["2020-03-04"],
        "genre": ["Speech"],
        "comment": ["Good take"],
        "mine": ["x"],
    }


def pack_id3(version, flags, body):
    size = bytes([0, 0, len(body) >> 7, len(body) & 127])
    return b"ID3" + bytes([version, 0, flags]) + size + body


ZIPPED = zlib.compress(b"\0T\xff")


@pytest.mark.parametrize(
    "data",
    [
        pack_id3(2, 0, b"TT2\0\0\3\0T\xff"),
        pack_id3(3, 0x80, b"TIT2\0\0\0\3\0\0\0T\xff\0"),
        pack_id3(3, 0x40, b"\0\0\0\6" + bytes(6) + b"TIT2\0\0\0\3\0\0\0T\xff"),
        pack_id3(3, 0, b"TIT2\0\0\0" + bytes([len(ZIPPED) + 4]) + b"\0\x80\0\0\0\3" + ZIPPED),
        pack_id3(4, 0, b"TIT2\0\0\0\x08\0\3\0\0\0\3\0T\xff\0"),
        pack_id3(4, 0, b"PRIV\0\0\1\0\0\0" + b"\1" * 256 + b"TIT2\0\0\0\3\0\0\0T\xff"),
        pack_id3(4, 0, b"TIT2\0\0\0\3\0\0\0T\xff" + b"TALB\0\0\x7f\x7f\0\0\0cut"),
        b"audio" + b"TAGT\xff".ljust(127, b"\0") + b"\xff",
    ],
    ids=["2.2", "unsync", "extended", "zlib", "frame unsync", "plain sizes", "damaged", "1"],
)
def test_every_variant_of_id3_is_read(data):
    data += b"audio" * data.startswith(b"ID3")
    assert tags.read_tags(io.BytesIO(data)).texts == {"title": ["Tÿ"]}


def test_an_impossible_mp4_box_holds_no_tags():
    data = b"\0\0\0\x10ftypisom\0\0\0\0\0\0\0\1mdat" + b"\xff" * 8
    assert tags.read_tags(io.BytesIO(data)).texts == {}


@pytest.mark.parametrize("suffix", [*FORMATS, *through_ffmpeg(".m4a", ".wma", ".wv")])
def test_damaged_tags_never_cost_the_audio(tmp_path, mixture, suffix):
    good = make_tagged(tmp_path / f"good{suffix}", mixture, b"cover")
    data, rng = good.read_bytes(), random.Random(suffix)
    title = max(data.find("Zoë".encode(codec)) for codec in ("utf-8", "utf-16-le"))
    assert title > 0
    untagged = {name: tmp_path / f"untagged{name}" for name in (".wav", ".flac")}
    for name, path in untagged.items():
        path.write_bytes(encode_audio(mixture[:100], *FORMATS[name]))
    bad, out = tmp_path / "bad", tmp_path / "out"
    for _ in range(40):
        at = rng.randrange(max(title - 80, 0), title + 120)
        damage = rng.choice([b"\xff" * 4, bytes(4), b"\0\0\0\1", rng.randbytes(1)])
        bad.write_bytes(data[:at] + damage + data[at + len(damage) :])
        tags.copy_tags(str(bad), str(good), str(out))
        for path in untagged.values():
            tags.convert_tags(str(bad), str(path), str(out), 0.5)
            assert np.array_equal(sf.read(out)[0], sf.read(path)[0])
            assert tags.is_marked(str(out))


def test_a_cover_too_large_for_flac_is_refused(tmp_path, mixture):
    (old := tmp_path / "old.mp3").write_bytes(encode_audio(mixture[:8000], *FORMATS[".mp3"]))
    (frames := id3.ID3()).add(id3.APIC(data=bytes(1 << 24)))
    frames.save(old)
    assert "write a WAV" in run_passthrough(old, tmp_path / "new.flac", status=1)
    assert not (tmp_path / "new.flac").exists()


def test_a_job_runs_without_mutagen(tmp_path, mixture):
    """mutagen is under the GPL, so a plain install does not have it."""
    (tmp_path / "mutagen.py").write_text("raise ImportError('mutagen is not installed')")
    (folder := tmp_path / "in").mkdir()
    mp3 = encode_audio(mixture[:8000], *FORMATS[".mp3"])
    (folder / "joined.mp3").write_bytes(ID3V2 + mp3 + mp3)
    paths = os.pathsep.join([str(tmp_path), *sys.path])
    command = [sys.executable, "-m", "pipelines", "dereverb", folder, "-o", tmp_path / "out", *SAME]
    command += ["--method", "observed", "--workers", "1"]
    subprocess.run(command, check=True, env=os.environ | {"PYTHONPATH": paths})
    assert mutagen.File(copy := tmp_path / "out/audio/joined.mp3")["TIT2"] == "Title"
    assert len(read_audio(copy)) == 16_000
