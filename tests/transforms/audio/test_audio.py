"""Decoding audio of every format, and encoding it."""

import io
import struct
import tracemalloc

import numpy as np
import pytest
import soundfile as sf
import soxr

from kpfcp_core import InputError
from tests.audio_files import (
    encode_audio,
    needs_ffmpeg,
    read_audio,
    run_ffmpeg,
)
from tests.support import RATE, decode_cell, measure_error_db, read_rows_by_id, run_cli_without_beam
from transforms.audio.encode import Encoding, encode_to_bytes

FORMATS = [
    *(("WAV", x) for x in ("PCM_U8", "PCM_16", "PCM_24", "PCM_32", "FLOAT", "DOUBLE", "ULAW")),
    ("RF64", "PCM_16"),
    ("FLAC", "PCM_24"),
    ("MP3", "MPEG_LAYER_III"),
    ("OGG", "VORBIS"),
    ("OGG", "OPUS"),
    ("AIFF", "PCM_16"),
    ("NIST", "PCM_16"),
]


@pytest.mark.parametrize(("container", "subtype"), FORMATS)
def test_every_format_is_read_whatever_its_name_and_refused_if_truncated(
    tmp_path, mixture, container, subtype
):
    audio, path = np.tile(mixture, 3), tmp_path / "é [1].a.b.WAV"
    path.write_bytes(data := encode_audio(audio, container, subtype))
    assert measure_error_db(read_audio(path)[:, 0], audio) < -12
    assert measure_error_db(read_audio(path)[:, 0], sf.read(io.BytesIO(data))[0]) < -80
    assert (
        measure_error_db(read_audio(path, start_s=1, duration_s=0.5)[:, 0], audio[RATE:][:8000])
        < -10
    )
    path.write_bytes(data[: len(data) * 2 // 3])
    with pytest.raises(InputError, match="truncated"):
        read_audio(path)


@needs_ffmpeg
def test_other_formats_go_through_ffmpeg(tmp_path, mixture, monkeypatch):
    sf.write(tmp_path / "a.wav", mixture, RATE)
    run_ffmpeg("-i", tmp_path / "a.wav", path := tmp_path / "-a: b.m4a")
    assert measure_error_db(read_audio(path)[: len(mixture), 0], mixture) < -12
    (tmp_path / "list.wav").write_text("ffconcat version 1.0\nfile a.wav\n")
    with pytest.raises(InputError, match="not audio"):
        read_audio(tmp_path / "list.wav")
    monkeypatch.setenv("PATH", str(tmp_path))
    with pytest.raises(InputError, match="ffmpeg, which is not installed"):
        read_audio(path)


@needs_ffmpeg
@pytest.mark.parametrize("options", [["-f", "wav"], ["-f", "flac"], ["-f", "mp3", "-q:a", "2"]])
@pytest.mark.parametrize("quiet_end", [False, True])
def test_files_written_to_a_pipe_have_no_true_length_and_lose_nothing(
    tmp_path, mixture, options, quiet_end
):
    audio = np.pad(mixture[8000:], (0, 3 * RATE) if quiet_end else (3 * RATE, 0))
    sf.write(tmp_path / "a.wav", audio, RATE)
    (tmp_path / "b").write_bytes(run_ffmpeg("-i", tmp_path / "a.wav", *options, "-"))
    assert len(audio) <= len(read_audio(tmp_path / "b")) < len(audio) + 2500


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (b"", "empty"),
        (b"a transcript\n" * 50, "not audio"),
        (encode_audio(np.zeros(0)), "no samples"),
        (encode_audio(np.array([0, np.nan]), subtype="FLOAT"), "NaN"),
        (encode_audio(np.zeros(9), rate=1_000_000), "sample rate"),
        (encode_audio(np.zeros((9, 65))), "channels"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_files_name_the_cause(data, cause):
    with pytest.raises(InputError, match=cause):
        read_audio(data)


def test_a_false_size_in_a_header_allocates_no_memory(mixture):
    flac, wav = bytearray(encode_audio(mixture, "FLAC")), bytearray(encode_audio(mixture))
    flac[21:26] = bytes([flac[21] | 15, 255, 255, 255, 255])  # 2^36 samples
    wav[40:44] = struct.pack("<I", 3_000_000_000)
    tracemalloc.start()
    for data in (flac, wav):
        with pytest.raises(InputError, match="truncated"):
            read_audio(bytes(data))
    assert tracemalloc.get_traced_memory()[1] < 10e6
    tracemalloc.stop()


def test_segments_and_channels_out_of_range_are_refused(mixture):
    data = encode_audio(mixture[:RATE])
    assert len(read_audio(data, duration_s=1.01)) == RATE
    for selection in [{"start_s": 2}, {"duration_s": 2}, {"channel": 1}]:
        with pytest.raises(InputError, match=r"the end|no channel 1"):
            read_audio(data, **selection)


@pytest.mark.parametrize("depth", ["PCM_16", "PCM_24", "PCM_32", "FLOAT"])
@pytest.mark.parametrize("container", ["wav", "flac"])
def test_loud_audio_is_turned_down_not_clipped(container, depth):
    audio = np.linspace(-3, 4, 1000, dtype=np.float32)[:, None]
    data, written = encode_to_bytes(np.split(audio, 4), Encoding(container, RATE, 1, depth))
    assert measure_error_db(read_audio(data) / 10 ** (written.gain_db / 20), audio) < -80
    assert (written.gain_db == 0) == (container == "wav" and depth == "FLOAT")
    assert b"PEAK" not in data


def test_a_job_keeps_rate_channels_length_and_depth(tmp_path, mixture):
    cases = {
        "studio": (soxr.resample(np.stack([mixture, -mixture], 1), RATE, 48_000), 48_000, "PCM_24"),
        "phone": (mixture[:4800], 8000, "PCM_16"),
        "ten": (mixture[9000:9010], 44_100, "PCM_16"),
        "hot": (20 * mixture, RATE, "FLOAT"),
        "long": (np.tile(mixture, 17), RATE, "PCM_16"),  # streamed
    }
    (tmp_path / "in").mkdir()
    for name, (audio, rate, subtype) in cases.items():
        sf.write(tmp_path / "in" / f"{name}.wav", audio, rate, subtype)
    assert "turned down" in run_cli_without_beam("dereverb", tmp_path / "in", "-o", tmp_path / "a")
    run_cli_without_beam("dereverb", tmp_path / "in", "-o", tmp_path / "b", "--format", "wav")
    for name, (audio, rate, subtype) in cases.items():
        row, file = (
            read_rows_by_id(tmp_path / "a")[name],
            tmp_path / "b" / read_rows_by_id(tmp_path / "b", "index")[name]["path"],
        )
        assert (sf.info(file).samplerate, sf.info(file).subtype) == (rate, subtype)
        assert sf.read(file)[0].shape == decode_cell(row["audio"]).shape == audio.shape
        assert np.allclose(
            decode_cell(row["audio"]), sf.read(file)[0] * 10 ** (row["gain_db"] / 20), atol=1e-6
        )
    assert (
        sf.info(io.BytesIO(read_rows_by_id(tmp_path / "a")["studio"]["audio"]["bytes"])).subtype
        == "PCM_24"
    )

    run_cli_without_beam(
        "dereverb",
        tmp_path / "in" / "studio.wav",
        "-o",
        tmp_path / "c",
        "--channel",
        1,
        "--sample-rate",
        RATE,
    )
    picked = decode_cell(read_rows_by_id(tmp_path / "c")["studio"]["audio"])
    assert picked.shape == mixture.shape
    assert picked @ mixture < 0


def test_errors_about_format_limits_say_what_to_do(tmp_path, monkeypatch):
    sf.write(tmp_path / "array.wav", np.zeros((100, 12)), RATE)
    assert "--format wav" in run_cli_without_beam(
        "dereverb", tmp_path / "array.wav", "-o", tmp_path / "a", status=1
    )
    run_cli_without_beam(
        "dereverb", tmp_path / "array.wav", "-o", tmp_path / "b", "--format", "wav"
    )
    sf.write(tmp_path / "long.flac", np.zeros(50 * RATE), RATE)
    monkeypatch.setattr("transforms.audio.encode.MAX_CELL_BYTES", 10**6)
    monkeypatch.setattr("transforms.stages.BlockStream.__iter__", lambda _: pytest.fail("too late"))
    assert "Parquet cell" in run_cli_without_beam(
        "dereverb", tmp_path / "long.flac", "-o", tmp_path / "c", status=1
    )


def test_a_recording_streams_in_flat_memory(tmp_path, mixture):
    peaks = []
    for repeats in (1, 8, 48):
        sf.write(tmp_path / "in.wav", np.tile(mixture, repeats), 22_050)
        tracemalloc.start()
        run_cli_without_beam(
            "dereverb", tmp_path / "in.wav", "-o", tmp_path / "out.flac", "--method", "gtcrn"
        )
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] < peaks[1] + 2.5e6  # the spool holds 2 MB before it goes to disk
