"""Corpora made by the real packages go in, and those packages read what comes out."""

import json
import sys
import types

import numpy as np
import pytest
import soundfile as sf

from pipelines.job_options import WRITTEN_LAYOUTS
from tests.corpora import cells, dry, kaldi, lines, noise, table, wav, write_files
from tests.support import RATE, decode_cell, read_rows_by_id, run_cli_without_beam
from tests.transforms.corpora.support import read_undecoded
from transforms.corpora.layouts import LAYOUTS

FIRST, SECOND = noise(0, 2)[4000:12000], noise(0, 2)[RATE:]


def run_and_export(tmp_path, source, layout, *options):
    dry(tmp_path / "dry", source)
    for _ in range(2):  # the second writes the same bytes, or it would be refused
        run_cli_without_beam(
            "export", tmp_path / "dry", "-o", tmp_path / layout, "--layout", layout, *options
        )
    return tmp_path / layout


def test_the_command_offers_every_layout_that_has_a_writer():
    assert set(WRITTEN_LAYOUTS) == {name for name, layout in LAYOUTS.items() if layout.write}


# LJSpeech holds neither speakers nor FLAC, so test_export_ljspeech.py has its round trip.
@pytest.mark.parametrize("layout", [x for x in WRITTEN_LAYOUTS if x != "ljspeech"])
@pytest.mark.parametrize("container", ["wav", "flac"])
def test_an_export_is_an_input_again_and_is_not_cut_twice(tmp_path, layout, container):
    out = run_and_export(tmp_path, kaldi(tmp_path / "in"), layout, "--format", container)
    rows, _ = dry(tmp_path / "again", out / "manifest.json" if layout == "nemo" else out)
    assert [(x["text"], x["speaker"]) for x in rows.values()] == [("one two", "s1"), ("zoë", "s1")]
    for row, expected in zip(rows.values(), (FIRST, SECOND), strict=True):
        assert np.array_equal(decode_cell(row["audio"]), expected)


def test_kaldis_order_holds_for_any_ids_and_speakers(tmp_path):
    speakers = ["b", "a b", "a", "a-z", "a+"]
    rows = [{"path": "a.wav", "id": f"u {i}", "speaker": x} for i, x in enumerate(speakers)]
    write_files(
        tmp_path, {"a.wav": noise(0), "l.jsonl": lines(*({**x, "text": "a\nb"} for x in rows))}
    )
    out = run_and_export(tmp_path, tmp_path / "l.jsonl", "kaldi")
    pairs = [line.split() for line in (out / "utt2spk").read_text().splitlines()]
    assert pairs == sorted(pairs) == sorted(pairs, key=lambda pair: pair[1])
    assert (out / "text").read_text().splitlines() == [f"{name} a b" for name, _ in pairs]
    assert len(pairs) == len(speakers)


def test_nemo_gets_true_times_and_its_speakers_folders(tmp_path):
    write_files(
        tmp_path, {f"wavs/{name}/001.wav": noise(i, 1) for i, name in enumerate(["s1", "s2"])}
    )
    manifest = lines(
        {"audio_filepath": "../wavs/s1/001.wav", "duration": 1.05, "text": "one"},
        {"audio_filepath": "../wavs/s2/001.wav", "offset": 0.25, "duration": 0.5, "text": "two"},
    )
    out = run_and_export(
        tmp_path, write_files(tmp_path, {"m/a.json": manifest}) / "m/a.json", "nemo"
    )
    assert list(read_rows_by_id(tmp_path / "dry")) == ["001", "001~2"]
    rows = [json.loads(line) for line in (out / "manifest.json").read_text().splitlines()]
    assert [x["audio_filepath"] for x in rows] == [f"{out}/audio/s{i}/001.wav" for i in (1, 2)]
    assert [x["duration"] for x in rows] == [sf.info(x["audio_filepath"]).duration for x in rows]
    assert not {"start", "offset"} & rows[1].keys()
    assert (rows[1]["original_start"], rows[1]["text"]) == (0.25, "two")


@pytest.mark.slow
def test_lhotse_reads_what_became_of_its_cuts(tmp_path):
    import lhotse
    from lhotse.supervision import AlignmentItem

    audio = noise(1, 2, channels=2)
    recording = lhotse.Recording.from_file(write_files(tmp_path, {"r.wav": audio}) / "r.wav")
    words = {"word": [AlignmentItem("one", 0.75, 0.25)]}
    segments = [
        lhotse.SupervisionSegment("a", "r", 0.25, 0.25, 1, "one", speaker="x", alignment=words),
        lhotse.SupervisionSegment("b", "r", 0.5, 0.5, 1, "two", speaker="y"),
    ]
    mono = lhotse.MonoCut("m", 0.5, 1, 1, segments, recording=recording, custom={"room": 3})
    both = lhotse.MultiCut("s", 0, 0.5, [0, 1], recording=recording)
    lhotse.CutSet.from_cuts([mono, both]).to_file(tmp_path / "cuts.jsonl.gz")
    out = run_and_export(tmp_path, tmp_path / "cuts.jsonl.gz", "lhotse")

    cuts = lhotse.load_manifest(out / "cuts.jsonl.gz")
    lhotse.validate(cuts, read_data=True)
    recordings, supervisions = (
        lhotse.load_manifest(out / f"{name}.jsonl.gz") for name in ("recordings", "supervisions")
    )
    lhotse.validate_recordings_and_supervisions(recordings, supervisions)
    assert np.array_equal(cuts["m"].load_audio(), mono.load_audio())
    assert np.array_equal(cuts["s"].load_audio(), both.load_audio())
    exported_segments = cuts["m"].supervisions
    assert [(x.start, x.text, x.speaker) for x in exported_segments] == [
        (0.25, "one", "x"),
        (0.5, "two", "y"),
    ]
    assert (exported_segments[0].alignment["word"][0].start, cuts["m"].room) == (0.25, 3)


@pytest.mark.slow
def test_lhotse_writes_and_reads_kaldi_and_its_own_supervisions(tmp_path):
    import lhotse
    from lhotse.kaldi import export_to_kaldi, load_kaldi_data_dir

    write_files(tmp_path, {"r.wav": noise(0, 2)})
    recordings = lhotse.RecordingSet([lhotse.Recording.from_file(tmp_path / "r.wav")])
    supervisions = lhotse.SupervisionSet(
        [lhotse.SupervisionSegment("a", "r", 0.25, 0.5, 0, "one", speaker="x")]
    )
    export_to_kaldi(recordings, supervisions, tmp_path / "data")
    out = run_and_export(tmp_path, tmp_path / "data", "kaldi")
    recordings_out, supervisions_out, _ = load_kaldi_data_dir(out, RATE)
    assert np.array_equal(recordings_out["a"].load_audio()[0], FIRST)
    assert [(x.start, x.duration, x.text, x.speaker) for x in supervisions_out] == [
        (0, 0.5, "one", "x")
    ]

    recordings.to_file(tmp_path / "ami_recordings_dev.jsonl.gz")
    supervisions.to_file(tmp_path / "ami_supervisions_dev.jsonl.gz")
    for kind, name, seconds in (("recordings", "r", 2), ("supervisions", "a", 0.5)):
        row = dry(tmp_path / kind, tmp_path / f"ami_{kind}_dev.jsonl.gz")[0][name]
        assert (row["duration_s"], row["text"], row["split"]) == (seconds, "one", "dev")


@pytest.mark.slow
def test_webdataset_reads_what_became_of_its_shards(tmp_path, monkeypatch):
    import webdataset

    (tmp_path / "in").mkdir()
    with webdataset.ShardWriter(str(tmp_path / "in/%03d.tar"), maxcount=2, verbose=0) as shards:
        for i in range(3):
            fields = {"txt": f"words {i}", "json": {"speaker": i, "start": 9.0}}
            shards.write({"__key__": f"s/u{i}", "near.wav": wav(noise(i)), **fields})
    monkeypatch.setattr("transforms.corpora.layouts.webdataset_writer.SHARD_BYTES", 30_000)
    shards = sorted(map(str, run_and_export(tmp_path, tmp_path / "in", "webdataset").glob("*.tar")))
    samples = list(webdataset.WebDataset(shards, shardshuffle=False))
    assert (len(shards), len(samples)) == (2, 3)
    for i, sample in enumerate(samples):
        fields = json.loads(sample["json"])
        assert (sample["txt"], fields["id"], fields["speaker"]) == (
            b"words %d" % i,
            f"s/u{i}.near",
            i,
        )
        assert np.array_equal(decode_cell({"bytes": sample["wav"]}), noise(i))


@pytest.mark.slow
def test_load_dataset_has_the_splits_and_the_features(tmp_path, datasets):
    features = {"photo": datasets.Image(), "speech": datasets.Audio(), "near": datasets.Audio()}
    features |= {"label": datasets.ClassLabel(names=["no", "yes"]), "id": datasets.Value("int64")}
    (tmp_path / "in/data").mkdir(parents=True)
    for split, seeds in (("train", (0, 1, 2)), ("test.other", (3,))):
        count, photo = len(seeds), {"bytes": b"\x89PNG", "path": "a.png"}
        columns = {"photo": [photo] * count, "speech": cells(*seeds), "near": cells(*seeds)}
        dataset = datasets.Dataset.from_dict(columns | {"label": [1] * count, "id": range(count)})
        dataset.cast(datasets.Features(features)).to_parquet(
            tmp_path / f"in/data/{split}-00000-of-00001.parquet"
        )
    dry(tmp_path / "dry", tmp_path / "in")
    loaded = datasets.load_dataset(str(tmp_path / "dry"))
    assert {name: list(split["id"]) for name, split in loaded.items()} == {
        "test.other": ["test.other/0"],
        "train": ["train/0", "train/1", "train/2"],
    }
    for name, feature in {"audio": features.pop("speech"), **features}.items():
        assert name == "id" or loaded["train"].features[name] == feature
    assert np.array_equal(decode_cell(loaded["test.other"].data["audio"][0].as_py()), noise(3))


@pytest.mark.slow
def test_load_dataset_sorts_a_manifests_rows_by_split(tmp_path, datasets):
    manifest = (
        "id,path,split\na,a.wav,train\nb,a.wav,dev-clean\nc,a.wav,train\nd,a.wav,\ne,gone,x\n"
    )
    write_files(tmp_path, {"a.wav": noise(0), "l.csv": manifest})
    dry(tmp_path / "dry", tmp_path / "l.csv", status=1)
    loaded = datasets.load_dataset(str(tmp_path / "dry"))
    ids = {name: list(split["id"]) for name, split in loaded.items()}
    assert ids == {"train": ["a", "c"], "dev_clean": ["b"], "unsplit": ["d"]}
    dry(tmp_path / "plain", tmp_path / "a.wav")
    assert list(datasets.load_dataset(str(tmp_path / "plain"))["train"]["id"]) == ["a"]


@pytest.mark.slow
def test_datasets_reads_an_audiofolder(tmp_path, datasets, monkeypatch):
    # Its loader imports torchcodec's encoder, though for a path it never calls it.
    monkeypatch.setitem(sys.modules, "torchcodec.encoders", types.SimpleNamespace(AudioEncoder=0))
    files = {
        "train.parquet": table({"audio": cells(0, 1), "text": ["007", "b"], "id": ["x", "test/y"]}),
        "test.parquet": table({"audio": cells(2), "text": [None], "id": ["x"]}),
    }
    out = run_and_export(tmp_path, write_files(tmp_path / "in", files), "audiofolder")
    loaded = datasets.load_dataset(str(out))
    assert {name: list(split["text"]) for name, split in loaded.items()} == {
        "train": ["007", "b"],
        "test": [""],
    }
    [row] = read_undecoded(datasets, loaded["test"])
    assert np.array_equal(sf.read(row["audio"]["path"])[0], noise(2))
