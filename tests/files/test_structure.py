"""Files whose first header does not tell where the audio ends."""

import io
import struct

import numpy as np
import pytest
import soundfile as sf

from kpfcp_core import InputError
from tests.files.test_audio import ffmpeg, needs_ffmpeg, read, saved
from tests.support import RATE, error_db
from transforms.audio.decode import Selection, open_clip

ID3 = b"ID3\4\0\0\0\0\0\x10TIT2\0\0\0\6\0\0\3Title"
ID3V1 = b"TAG" + bytes(125)
PICTURE = ["-f", "lavfi", "-i", "color=size=16x16:rate=5:duration=2"]


def sized(wav, count):
    """A header that was last written after so many bytes of samples."""
    at = wav.index(b"data") + 4
    riff = struct.pack("<I", at - 4 + count)
    return wav[:4] + riff + wav[8:at] + struct.pack("<I", count) + wav[at + 4 :]


@pytest.mark.parametrize("subtype", ["PCM_16", "PCM_24", "FLOAT", "ULAW"])
@pytest.mark.parametrize("count", [0, 2400])
def test_a_header_that_was_never_closed_loses_nothing(mixture, subtype, count):
    audio = np.pad(np.stack([mixture, -mixture], 1), ((RATE, 0), (0, 0)))
    wav = saved(audio, subtype=subtype)
    assert np.allclose(read(sized(wav, count)), read(wav), rtol=0, atol=1e-9)


def test_nor_does_an_rf64_or_aiff_without_sizes(mixture):
    rf64, aiff = bytearray(saved(mixture, "RF64")), bytearray(saved(mixture, "AIFF"))
    rf64[20:44] = bytes(24)
    at = aiff.index(b"SSND")
    aiff[4:8], aiff[22:26], aiff[at + 4 : at + 8] = bytes(4), bytes(4), struct.pack(">I", 8)
    for data, kind in ((rf64, "RF64"), (aiff, "AIFF")):
        assert np.array_equal(read(bytes(data)), read(saved(mixture, kind)))


@pytest.mark.parametrize(
    "tail",
    [b"LIST" + struct.pack("<I", 400) + b"x" * 400, ID3 + b"x" * 400, ID3V1, bytes(5000)],
    ids=["chunk", "id3", "id3v1", "padding"],
)
@pytest.mark.parametrize("subtype", ["PCM_16", "PCM_U8"])
def test_what_follows_the_samples_is_not_taken_for_more(mixture, tail, subtype):
    wav = saved(mixture[:8001], subtype=subtype)
    assert np.array_equal(read(wav + tail), read(wav))


@pytest.mark.parametrize(
    ("kind", "subtype", "between"),
    [
        ("WAV", "PCM_24", b""),
        ("FLAC", "PCM_16", b""),
        ("OGG", "VORBIS", b""),
        ("OGG", "OPUS", b""),
        ("MP3", "MPEG_LAYER_III", b""),
        ("MP3", "MPEG_LAYER_III", ID3V1 + ID3),
    ],
    ids=lambda value: value if isinstance(value, str) else len(value),
)
def test_joined_files_are_read_to_the_end(mixture, kind, subtype, between):
    parts = [saved(x, kind, subtype) for x in (mixture, -mixture[:RATE], mixture[RATE:])]
    wanted, joined = np.concatenate([read(part) for part in parts]), between.join(parts)
    assert len(wanted) == 2 * len(mixture)
    assert error_db(read(joined), wanted) < -60
    assert error_db(read(joined, start_s=len(mixture) / RATE), wanted[len(mixture) :]) < -60
    with pytest.raises(InputError, match="truncated"):
        read(joined[:-700])
    with pytest.raises(InputError, match="different rates"):
        read(parts[0] + saved(mixture, kind, subtype, rate=8000))


def test_an_ogg_that_is_cut_anywhere_fails(mixture):
    data = saved(mixture, "OGG", "VORBIS")
    for end in (data.rindex(b"OggS"), data.rindex(b"OggS") + 9, len(data) - 1):
        with pytest.raises(InputError, match=r"truncated.*cut short"):
            read(data[:end])
    assert len(read(data + ID3V1)) == len(mixture)


@needs_ffmpeg
@pytest.mark.parametrize("name", ["a.webm", "a.m4a", "a.avi", "a.wma"])
def test_a_container_that_is_cut_short_fails(tmp_path, mixture, name):
    sf.write(tmp_path / "a.wav", mixture, RATE)
    ffmpeg("-i", tmp_path / "a.wav", tmp_path / name)
    data = (tmp_path / name).read_bytes()
    assert len(read(data)) > 0
    with pytest.raises(InputError, match=r"truncated.*cut short"):
        read(data[: len(data) * 7 // 10])


@needs_ffmpeg
def test_the_first_sound_track_is_used_and_named(tmp_path, mixture):
    sf.write(a := tmp_path / "a.wav", mixture, RATE)
    sf.write(b := tmp_path / "b.wav", -mixture, RATE)
    maps = ["-map", "0", "-map", "1", "-map", "2", "-c:a", "flac"]
    ffmpeg(*PICTURE, "-i", a, "-i", b, *maps, tmp_path / "two.mkv")
    with open_clip(str(tmp_path / "two.mkv"), Selection()) as clip:
        assert "first of 2 sound tracks" in clip.note
        assert np.array_equal(clip.read(60)[:, 0], sf.read(io.BytesIO(a.read_bytes()))[0])
    ffmpeg(*PICTURE, tmp_path / "mute.mkv")
    with pytest.raises(InputError, match="video with no sound"):
        read(tmp_path / "mute.mkv")
