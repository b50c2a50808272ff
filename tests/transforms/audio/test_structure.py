"""Concatenated, unfinished and truncated files, whose first header gives a false length."""

import io
import struct

import numpy as np
import pytest
import soundfile as sf

from kpfcp_core import InputError
from tests.audio_files import (
    ID3V1,
    ID3V2,
    VIDEO_INPUT,
    encode_audio,
    needs_ffmpeg,
    read_audio,
    run_ffmpeg,
)
from tests.corpora import set_stated_size
from tests.support import RATE, measure_error_db
from transforms.audio import mp3
from transforms.audio.decode import Selection, open_clip


@pytest.mark.parametrize("subtype", ["PCM_16", "PCM_24", "FLOAT", "ULAW"])
@pytest.mark.parametrize("count", [0, 2400])
def test_a_header_that_was_never_finished_loses_nothing(mixture, subtype, count):
    audio = np.pad(np.stack([mixture, -mixture], 1), ((RATE, 0), (0, 0)))
    wav = encode_audio(audio, subtype=subtype)
    assert np.allclose(read_audio(set_stated_size(wav, count)), read_audio(wav), rtol=0, atol=1e-9)


def test_an_rf64_or_aiff_without_sizes_loses_nothing(mixture):
    rf64, aiff = bytearray(encode_audio(mixture, "RF64")), bytearray(encode_audio(mixture, "AIFF"))
    rf64[20:44] = bytes(24)
    at = aiff.index(b"SSND")
    aiff[4:8], aiff[22:26], aiff[at + 4 : at + 8] = bytes(4), bytes(4), struct.pack(">I", 8)
    for data, container in ((rf64, "RF64"), (aiff, "AIFF")):
        assert np.array_equal(read_audio(bytes(data)), read_audio(encode_audio(mixture, container)))


@pytest.mark.parametrize(
    "tail",
    [b"LIST" + struct.pack("<I", 400) + b"x" * 400, ID3V2 + b"x" * 400, ID3V1, bytes(5000)],
    ids=["chunk", "id3", "id3v1", "padding"],
)
@pytest.mark.parametrize("subtype", ["PCM_16", "PCM_U8"])
def test_what_follows_the_samples_is_not_taken_for_more(mixture, tail, subtype):
    wav = encode_audio(mixture[:8001], subtype=subtype)
    assert np.array_equal(read_audio(wav + tail), read_audio(wav))


@pytest.mark.parametrize(
    ("container", "subtype", "between"),
    [
        ("WAV", "PCM_24", b""),
        ("FLAC", "PCM_16", b""),
        ("OGG", "VORBIS", b""),
        ("OGG", "OPUS", b""),
        ("MP3", "MPEG_LAYER_III", b""),
        ("MP3", "MPEG_LAYER_III", ID3V1 + ID3V2),
    ],
    ids=lambda value: value if isinstance(value, str) else len(value),
)
def test_joined_files_are_read_to_the_end(mixture, container, subtype, between):
    parts = [
        encode_audio(x, container, subtype) for x in (mixture, -mixture[:RATE], mixture[RATE:])
    ]
    expected, joined = np.concatenate([read_audio(part) for part in parts]), between.join(parts)
    assert len(expected) == 2 * len(mixture)
    assert measure_error_db(read_audio(joined), expected) < -60
    assert (
        measure_error_db(read_audio(joined, start_s=len(mixture) / RATE), expected[len(mixture) :])
        < -60
    )
    with pytest.raises(InputError, match="truncated"):
        read_audio(joined[:-700])
    with pytest.raises(InputError, match="different rates"):
        read_audio(parts[0] + encode_audio(mixture, container, subtype, rate=8000))


@pytest.mark.parametrize("rate", [8000, 22_050, 44_100])
@pytest.mark.parametrize("junk", [b"", b"\xff\xfb\x90\0" + bytes(600)], ids=["", "false sync"])
def test_an_mp3_stream_is_found_by_its_frames_alone(mixture, rate, junk):
    data = encode_audio(mixture, "MP3", "MPEG_LAYER_III", rate)
    assert mp3.find_stream(junk + data[:100]) == len(junk)  # by its Xing header
    assert mp3.find_stream(junk + data.replace(b"Xing", bytes(4))) == len(junk)
    assert mp3.find_stream(junk + np.random.default_rng(0).bytes(100_000)) is None


def test_an_ogg_that_is_truncated_anywhere_fails(mixture):
    data = encode_audio(mixture, "OGG", "VORBIS")
    for end in (data.rindex(b"OggS"), data.rindex(b"OggS") + 9, len(data) - 1):
        with pytest.raises(InputError, match=r"truncated.*cut short"):
            read_audio(data[:end])
    assert len(read_audio(data + ID3V1)) == len(mixture)


@needs_ffmpeg
@pytest.mark.parametrize("name", ["a.webm", "a.m4a", "a.avi", "a.wma"])
def test_a_truncated_container_fails(tmp_path, mixture, name):
    sf.write(tmp_path / "a.wav", mixture, RATE)
    run_ffmpeg("-i", tmp_path / "a.wav", tmp_path / name)
    data = (tmp_path / name).read_bytes()
    assert len(read_audio(data)) > 0
    with pytest.raises(InputError, match=r"truncated.*cut short"):
        read_audio(data[: len(data) * 7 // 10])


@needs_ffmpeg
def test_the_first_audio_track_is_used_with_a_note(tmp_path, mixture):
    sf.write(a := tmp_path / "a.wav", mixture, RATE)
    sf.write(b := tmp_path / "b.wav", -mixture, RATE)
    maps = ["-map", "0", "-map", "1", "-map", "2", "-c:a", "flac"]
    run_ffmpeg(*VIDEO_INPUT, "-i", a, "-i", b, *maps, tmp_path / "two.mkv")
    with open_clip(str(tmp_path / "two.mkv"), Selection()) as clip:
        assert "first of 2 sound tracks" in clip.note
        assert np.array_equal(clip.read(60)[:, 0], sf.read(io.BytesIO(a.read_bytes()))[0])
    run_ffmpeg(*VIDEO_INPUT, tmp_path / "mute.mkv")
    with pytest.raises(InputError, match="video with no sound"):
        read_audio(tmp_path / "mute.mkv")
