"""Over a grid of containers and codecs, we read and copy what ffmpeg plays."""

import json
import subprocess

import numpy as np
import pytest
import soundfile as sf

from kpfcp_core import InputError
from tests.audio_files import needs_ffmpeg, read_audio, run_ffmpeg
from tests.support import measure_error_db
from transforms.audio import muxing
from transforms.audio.decode import Selection, open_clip
from transforms.audio.encode import Encoding
from transforms.audio.extensions import is_audio_name
from transforms.audio.preserve_format import write_in_original_format
from transforms.storage import file_cache

pytestmark = needs_ffmpeg

RATE = 48_000
# A name is KIND.ENCODER.EXTENSION. The kind gives ffmpeg's inputs and filters.
KINDS = {
    "mono": "-map 0:a -ac 1",
    "phone": "-map 0:a -ac 1 -ar 8000",
    "three": "-map 0:a -af channelmap=0|1|2:3.0",
    "six": "-map 0:a",
    "video": "-map 2:v -map 0:a -ac 2",
    "loud": "-map 2:v -map 0:a -ac 1 -af volume=30",
    "late": "-map 2:v -map 1:a -ac 1",
    "gap": "-map 2:v -map 0:a -ac 1 -af asetnsamples=480,aselect='not(between(t,1.1,1.399))'",
    "call": "-map 0:a -ac 1 -page_duration 20000"
    " -af asetnsamples=480,aselect='not(between(t,1.1,1.399))'",
}
QUICK = """mono.wmav2.wma three.aac.m4a six.libvorbis.ogg phone.libgsm_ms.wav loud.pcm_f32le.mov
late.aac.ts gap.aac.mp4 call.libopus.opus""".split()  # noqa: SIM905
SLOW = """mono.libmp3lame.wav mono.pcm_f32le.w64 mono.pcm_s16le.voc
phone.libspeex.spx three.libopus.opus three.pcm_s16le.caf loud.aac.mkv video.libopus.webm
video.pcm_s24le.mxf video.pcm_s32le.mkv video.ac3.m2ts late.flac.mkv
gap.aac.flv gap.mp2.mpg late.libvorbis.ogv call.libvorbis.ogg""".split()  # noqa: SIM905
GRID = [*QUICK, *(pytest.param(name, marks=pytest.mark.slow) for name in SLOW)]
DEPTHS = {"pcm_f32le": "FLOAT", "pcm_s32le": "PCM_32", "pcm_s24le": "PCM_24", "truehd": "PCM_24"}


def make_noise(seconds, channels=1):
    noise = np.random.default_rng(0).standard_normal((round(seconds * RATE), channels))
    return np.apply_along_axis(np.convolve, 0, noise, np.hanning(25) / 50, "same")


def play(paths, folder):
    """Return ffmpeg's samples of each file, with gaps and a late start filled with silence."""
    arguments = [word for path in paths for word in ("-i", path)]
    for index, path in enumerate(paths):
        is_timed = path.name.startswith(("late", "gap", "call"))
        timing = ["-af", "aresample=async=1:first_pts=0"] * is_timed
        arguments += ["-map", f"{index}:a", *timing, "-c:a", "pcm_f32le", folder / f"{index}.wav"]
        if path.suffix in (".ts", ".mpg"):  # or ffmpeg would start its clock with the sound
            arguments += ["-map", f"{index}:v", "-c", "copy", "-f", "null", "-"]
    run_ffmpeg("-y", *arguments)
    return [sf.read(folder / f"{k}.wav", dtype="f4", always_2d=True) for k in range(len(paths))]


def describe(path, to_start=float):
    entries = "stream=codec_name,sample_rate,channels,channel_layout,bits_per_raw_sample,start_time"
    command = ["ffprobe", "-v", "error", "-of", "json", "-show_entries", entries, path]
    streams = json.loads(subprocess.run(command, check=True, capture_output=True).stdout)["streams"]
    for track in (x for x in streams if "channels" in x):  # its start includes the codec's delay
        track["start_time"] = to_start(float(track.get("start_time", 0)))
    return streams


def copy_unchanged(path, target):
    with open_clip(str(path), Selection()) as clip:
        encoding = Encoding("wav", clip.rate, clip.channels, clip.depth)
        return write_in_original_format(str(path), str(target), clip.blocks(), encoding)


@pytest.fixture(scope="module")
def grid(tmp_path_factory):
    """Return each file's path, and its samples and rate as ffmpeg plays them."""
    folder, names = tmp_path_factory.mktemp("grid"), QUICK + SLOW
    sf.write(wav := folder / "source.wav", make_noise(2.01, 6), RATE)
    arguments = ["-i", wav, "-itsoffset", "0.4", "-i", wav]
    arguments += ["-f", "lavfi", "-i", "color=size=32x32:rate=25:duration=2"]
    for name in names:
        kind, encoder, _ = name.split(".")
        arguments += [*KINDS[kind].split(), "-strict", "-2", "-c:a", encoder, folder / name]
    run_ffmpeg(*arguments)
    paths = [folder / name for name in names]
    return {x.name: (x, *played) for x, played in zip(paths, play(paths, folder), strict=True)}


@pytest.mark.parametrize("name", GRID)
def test_the_whole_and_its_segments_are_what_ffmpeg_plays(grid, name):
    path, played, rate = grid[name]
    assert is_audio_name(name)
    with file_cache.enable_cache():
        with open_clip(str(path), Selection()) as clip:
            whole = clip.read(60)
        assert (clip.rate, whole.shape) == (rate, played.shape)
        assert clip.depth == DEPTHS.get(name.split(".")[1], "PCM_16")
        assert measure_error_db(whole, played) < -100
        assert ("silence was added" in (clip.note or "")) == name.startswith(
            ("late", "gap", "call")
        )
        for start_s, channel in ((0.3, 0), (1, whole.shape[1] // 2), (1.6, whole.shape[1] - 1)):
            segment = read_audio(path, start_s=start_s, duration_s=0.3, channel=channel)
            expected = whole[round(start_s * rate) :][: round(0.3 * rate), [channel]]
            np.testing.assert_allclose(segment, expected, atol=1e-6)
    assert (abs(whole).max() > 1.5) == name.startswith("loud")


@pytest.mark.parametrize("name", GRID)
def test_a_copy_plays_as_the_original_does(grid, tmp_path, name):
    path, played, _ = grid[name]
    copy_unchanged(path, copy := tmp_path / name)
    assert describe(copy) == describe(path, lambda start: pytest.approx(start, abs=0.006))
    ((copied, _),) = play([copy], tmp_path)
    assert abs(len(copied) - len(played)) <= (1152 if name.startswith("gap") else 0)
    size = 2 * len(played)
    spectra = np.fft.rfft(copied, size, axis=0) * np.fft.rfft(played, size, axis=0).conj()
    fits = np.fft.irfft(spectra, axis=0)[[*range(4800), *range(-4800, 0)]]
    fits /= np.linalg.norm(copied, axis=0) * np.linalg.norm(played, axis=0)
    assert fits[[-1, 0, 1]].max(axis=0).min() > 0.8  # every channel, in place and on time


def test_a_copy_that_the_encoder_resamples_is_a_failure(grid, tmp_path, monkeypatch):
    monkeypatch.setattr(muxing, "_choose_encoder_options", lambda *_: ["-ar:a:0", "32000"])
    with pytest.raises(InputError, match="would be at 32000 Hz, not 48000 Hz"):
        copy_unchanged(grid["mono.wmav2.wma"][0], tmp_path / "a.wma")
    assert not list(tmp_path.iterdir())


@pytest.mark.slow
@pytest.mark.parametrize(
    ("filters", "cause"),
    [
        ("channelmap=0|1|2:2.1", "channel layout 2.1, not 3.0"),
        ("channelmap=0|1|2:3.0,atrim=start=0.05,asetpts=N", "would play 50 ms early"),
        ("channelmap=0|1|2:3.0,atrim=end=1", r"would be 10\d\d ms shorter"),
    ],
)
def test_a_copy_that_stays_wrong_is_a_failure(grid, tmp_path, monkeypatch, filters, cause):
    monkeypatch.setattr(muxing, "_build_filters", lambda *_: filters)
    monkeypatch.setattr("transforms.audio.remux._MAX_ATTEMPTS", 1)
    with pytest.raises(InputError, match=cause):
        copy_unchanged(grid["three.aac.m4a"][0], tmp_path / "a.m4a")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("subtype", ["GSM610", "G721_32", "NMS_ADPCM_32", "IMA_ADPCM"])
def test_a_telephone_recording_is_cut_without_ffmpeg(tmp_path, monkeypatch, subtype):
    monkeypatch.setenv("PATH", str(tmp_path))
    sf.write(path := tmp_path / "a.wav", make_noise(0.3), 8000, subtype)
    segment = read_audio(path, start_s=0.5, duration_s=1)
    assert np.array_equal(segment, read_audio(path)[4000:12_000])
    with pytest.raises(InputError, match="runs past the end"):
        read_audio(path, start_s=1, duration_s=1)


def test_each_part_of_a_split_flac_stream_is_read_and_cut(tmp_path):
    sf.write(wav := tmp_path / "a.wav", make_noise(1.5), RATE)
    run_ffmpeg("-i", wav, "-f", "segment", "-segment_time", "0.5", tmp_path / "%d.flac")
    parts = [read_audio(tmp_path / f"{k}.flac") for k in range(3)]
    assert np.array_equal(np.concatenate(parts), read_audio(wav))
    for k, part in enumerate(parts):
        segment = read_audio(tmp_path / f"{k}.flac", start_s=0.1, duration_s=0.1)
        assert np.array_equal(segment, part[4800:9600])


def test_a_segment_of_opus_speech_equals_that_part_of_the_whole(tmp_path, mixture):
    sf.write(wav := tmp_path / "a.wav", np.resize(mixture, 6 * 16_000), 16_000)
    run_ffmpeg("-i", wav, "-b:a", "12k", path := tmp_path / "a.opus")
    whole = read_audio(path)
    for start in range(8000, 88_000, 7000):
        segment = read_audio(path, start_s=start / 16_000, duration_s=0.25)
        np.testing.assert_allclose(segment, whole[start : start + 4000], atol=1e-4)


def test_a_capture_is_read_past_lost_packets_and_a_restart(tmp_path):
    sf.write(wav := tmp_path / "a.wav", make_noise(3), RATE)
    data = run_ffmpeg("-i", wav, "-c:a", "aac", "-f", "mpegts", "-")
    whole, middle = read_audio(data), len(data) // 376 * 188
    damaged = read_audio(data[:middle] + data[middle + 20 * 188 :] + data)
    assert len(damaged) == 2 * len(whole)
    for end in (len(whole), 2 * len(whole)):  # the decoder's noise filling differs
        assert measure_error_db(damaged[end - 20_000 : end], whole[-20_000:]) < -15


@pytest.mark.slow
def test_a_capture_that_begins_between_key_frames_stays_in_sync(tmp_path):
    sf.write(wav := tmp_path / "a.wav", make_noise(2), RATE)
    picture = ["-f", "lavfi", "-i", "testsrc=size=32x32:rate=25:duration=2"]
    data = run_ffmpeg(*picture, "-i", wav, "-g", "25", "-c:a", "aac", "-f", "mpegts", "-")
    (old := tmp_path / "a.ts").write_bytes(data[len(data) // 752 * 188 :])
    copy_unchanged(old, new := tmp_path / "b.ts")
    assert describe(new) == describe(old, lambda start: pytest.approx(start, abs=0.002))


@pytest.mark.parametrize(
    "text",
    ["ffconcat version 1.0\nfile a.wav\n", "#EXTM3U\n#EXT-X-TARGETDURATION:1\n#EXTINF:1,\na.wav\n"],
    ids=["concat", "hls"],
)
def test_a_playlist_never_opens_another_file(tmp_path, text):
    sf.write(tmp_path / "a.wav", make_noise(0.1), RATE)
    (path := tmp_path / "list.ts").write_text(text + "#é\n#EXT-X-ENDLIST\n")  # not plain ASCII
    with pytest.raises(InputError, match="not audio, or too damaged"):
        read_audio(path)


def test_a_movie_keeps_its_quicktime_keys_and_its_index_in_front(tmp_path):
    sf.write(wav := tmp_path / "a.wav", make_noise(0.5), RATE)
    tags = [
        "-metadata",
        "com.apple.quicktime.make=Apple",
        "-movflags",
        "use_metadata_tags+faststart",
    ]
    run_ffmpeg("-i", wav, "-c:a", "alac", *tags, old := tmp_path / "a.mov")
    copy_unchanged(old, new := tmp_path / "b.mov")
    assert b"com.apple.quicktime.make=Apple" in run_ffmpeg("-i", new, "-f", "ffmetadata", "-")
    assert (data := new.read_bytes()).index(b"moov") < data.index(b"mdat")
    assert np.array_equal(read_audio(new), read_audio(wav))
