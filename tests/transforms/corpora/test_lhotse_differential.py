"""Lhotse writes a random corpus in each of its forms, and our rows equal what it reads back."""

import random
import shutil

import numpy as np
import pytest
import soundfile as sf
import soxr

from tests.corpora import dry, noise
from tests.support import decode_cell

pytestmark = pytest.mark.slow
SEEDS = [0, 1]


@pytest.fixture
def lhotse():
    import lhotse

    return lhotse


def draw_corpus(lhotse, folder, seed, *, split_files=True, step_s=0.01):
    """Draw recordings of several rates, formats and channels, with turns that never overlap."""
    draw, recordings, supervisions = random.Random(seed), [], []
    folder.mkdir()
    for index, channels in enumerate([1, 2, 1, 3] if split_files else [1, 2, 1]):
        rate, seconds = draw.choice([8000, 16_000, 22_050, 48_000]), draw.uniform(2, 3)
        audio = soxr.resample(noise(9 * seed + index, seconds / 8, channels), 2000, rate)
        parts, extension = [], draw.choice(["wav", "flac"])
        for number, samples in enumerate(audio.T if channels == 3 else [audio]):
            path = folder / f"r{index}.{number}.{extension}"
            sf.write(path, samples, rate)
            parts.append(lhotse.Recording.from_file(path, recording_id=f"r{index}"))
        recording = parts[0]
        if channels == 3:
            sources = [
                lhotse.AudioSource("file", [i], x.sources[0].source) for i, x in enumerate(parts)
            ]
            recording = lhotse.Recording(recording.id, sources, rate, len(audio), len(audio) / rate)
        recordings.append(recording)
        for turn in range(3):
            supervisions.append(
                lhotse.SupervisionSegment(
                    f"r{index}.{turn}",
                    recording.id,
                    start=round(0.6 * turn + step_s * draw.randrange(10), 2),
                    duration=round(draw.randrange(10, 20) * step_s, 2),
                    channel=draw.randrange(channels),
                    text=" ".join(draw.choices(["no", "zoë", '"3"', "你好", "a: b", "#"], k=3)),
                    speaker=f"s{draw.randrange(3)}",
                    language="en",
                )
            )
    return lhotse.RecordingSet(recordings), lhotse.SupervisionSet(supervisions)


def cut_turns(lhotse, recordings, supervisions):
    by_id = {recording.id: recording for recording in recordings}
    return lhotse.CutSet.from_cuts(
        lhotse.MonoCut(
            x.id,
            x.start,
            x.duration,
            x.channel,
            [x.with_offset(-x.start)],
            recording=by_id[x.recording_id],
        )
        for x in supervisions
    )


def assert_equal(rows, cuts, tolerance=0.0):
    cuts = list(cuts)
    assert sorted(rows) == sorted(cut.id for cut in cuts)
    for cut in cuts:
        row, theirs = rows[cut.id], cut.load_audio().T.squeeze()
        ours = decode_cell(row["audio"])
        assert (row["sample_rate"], ours.shape) == (cut.sampling_rate, theirs.shape), cut.id
        edge = 200 if tolerance else 0  # Lhotse resamples a cut as if silence lay around it
        assert np.abs(ours - theirs)[edge : -edge or None].max() <= tolerance, cut.id
        turns = sorted(cut.supervisions, key=lambda x: x.start)
        assert row["text"] == " ".join(x.text for x in turns)
        speakers = {x.speaker for x in turns}
        assert row["speaker"] == (speakers.pop() if len(speakers) == 1 else None)


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("form", ["jsonl", "jsonl.gz", "json", "json.gz", "yaml", "yaml.gz"])
def test_manifests(tmp_path, lhotse, seed, form):
    recordings, supervisions = draw_corpus(lhotse, tmp_path / "audio", seed)
    (folder := tmp_path / "manifests").mkdir()
    cuts = cut_turns(lhotse, recordings, supervisions)
    for name, manifest in {
        "cuts": cuts,
        "recordings": recordings,
        "supervisions": supervisions,
    }.items():
        manifest.to_file(folder / f"{name}.{form}")
    loaded = {x.name.split(".")[0]: lhotse.load_manifest(x) for x in folder.iterdir()}
    assert_equal(dry(tmp_path / "cuts", folder)[0], loaded["cuts"])
    rows, _ = dry(tmp_path / "turns", folder / f"supervisions.{form}")
    assert_equal(rows, cut_turns(lhotse, loaded["recordings"], loaded["supervisions"]))


@pytest.mark.parametrize("seed", SEEDS)
def test_whole_recordings_and_resampled_cuts(tmp_path, lhotse, seed):
    # Lhotse cuts before it resamples, so the times must fall on samples of every rate.
    recordings, supervisions = draw_corpus(
        lhotse, tmp_path / "audio", seed, split_files=False, step_s=0.02
    )
    recordings.to_file(tmp_path / "recordings.json")
    supervisions.to_file(tmp_path / "supervisions.jsonl.gz")
    whole = lhotse.CutSet.from_manifests(recordings, supervisions)
    whole = [lhotse.utils.fastcopy(cut, id=cut.recording_id) for cut in whole]
    assert_equal(dry(tmp_path / "whole", tmp_path / "recordings.json")[0], whole)
    cut_turns(lhotse, recordings, supervisions).resample(32_000).to_file(tmp_path / "dev.jsonl")
    rows, _ = dry(tmp_path / "resampled", tmp_path / "dev.jsonl")
    assert_equal(rows, lhotse.load_manifest(tmp_path / "dev.jsonl"), tolerance=5e-3)


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.filterwarnings("ignore:Found cut with")
@pytest.mark.parametrize(("codec", "size"), [("wav", 5), ("flac", None), ("original", 7)])
def test_shar(tmp_path, lhotse, seed, codec, size):
    corpus = draw_corpus(lhotse, tmp_path / "audio", seed)
    cuts = cut_turns(lhotse, *corpus).modify_ids(lambda name: f"book/{name}").to_eager()
    (folder := tmp_path / "shar").mkdir()
    cuts.to_shar(folder, {"recording": codec}, shard_size=size)
    with lhotse.shar.SharWriter(folder, {"room": "jsonl"}, size, include_cuts=False) as writer:
        for number, cut in enumerate(cuts):
            writer.write(lhotse.utils.fastcopy(cut, custom={"room": number}))
    loaded = lhotse.CutSet.from_shar(in_dir=folder).to_eager()
    for name in ("", "recording*.tar"):
        rows, printed = dry(tmp_path / f"out{len(name)}", folder / name)
        assert_equal(rows, loaded)
        assert all(rows[cut.id]["custom"] == f'{{"room": {cut.room}}}' for cut in loaded)
        assert "Warning" not in printed


@pytest.mark.skipif(not shutil.which("ffmpeg"), reason="Lhotse runs its pipes")
@pytest.mark.filterwarnings("ignore:You requested a subset")
def test_kaldi(tmp_path, lhotse):
    recordings, supervisions = draw_corpus(lhotse, tmp_path / "audio", 0, split_files=False)
    lhotse.kaldi.export_to_kaldi(recordings.resample(24_000), supervisions, tmp_path / "data")
    assert "ffmpeg" in (tmp_path / "data/wav.scp").read_text()
    cuts = cut_turns(lhotse, *lhotse.kaldi.load_kaldi_data_dir(tmp_path / "data", 24_000)[:2])
    cuts.to_file(tmp_path / "commands.jsonl")
    cuts = [cut.move_to_memory(audio_format="wav") for cut in cuts]  # so each pipe runs once
    for name in ("data", "commands.jsonl"):
        assert_equal(dry(tmp_path / f"out-{name}", tmp_path / name)[0], cuts, tolerance=5e-3)
