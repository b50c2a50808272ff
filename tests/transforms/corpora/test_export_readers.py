"""Each layout's own reader reads an export correctly."""

import json
import sys
import types
from unittest import mock

import numpy as np
import pytest
import soundfile as sf

from tests.corpora import dry, noise, write_files
from tests.support import RATE, run_cli_without_beam
from tests.transforms.corpora.support import export, make_dataset, read_undecoded
from transforms.corpora.export.dataset_card import CARD_FILE, expire_card
from transforms.storage.dataset import Dataset


def read_kaldi_table(path):
    return dict(line.split(" ", 1) for line in path.read_text().splitlines())


def read_json_lines(path):
    return [json.loads(line) for line in path.read_text().splitlines()]


@pytest.mark.parametrize("ids", ["abcdefghi", "ihgfedcba"])
def test_kaldi_keeps_speakers_distinct(tmp_path, ids):
    speakers = ["A+1", "A-1", "A_1", "a", None, "room 2", "room/2", "room_2", "room_2~2"]
    rows = [{"id": x, "speaker": y, "text": x} for x, y in zip(ids, speakers, strict=True)]
    export(make_dataset(tmp_path, *rows), out := tmp_path / "x", "kaldi")
    pairs, texts = list(read_kaldi_table(out / "utt2spk").items()), read_kaldi_table(out / "text")
    assert pairs == sorted(pairs) == sorted(pairs, key=lambda pair: pair[1])
    assert read_kaldi_table(out / "spk2utt") == {speaker: name for name, speaker in pairs}
    assert len(read_kaldi_table(out / "spk2utt")) == len(speakers)
    renamed = {speakers[ids.index(texts[name])]: speaker for name, speaker in pairs}
    assert all(renamed[x] == x for x in ("A_1", "a", "room_2", "room_2~2"))


def test_kaldi_keeps_ids_distinct_and_plain_ones_unchanged(tmp_path):
    rows = [{"id": x, "text": str(i)} for i, x in enumerate(["a b", "a/b", "a_b"])]
    export(make_dataset(tmp_path, *rows), tmp_path / "x", "kaldi")
    assert read_kaldi_table(tmp_path / "x/text") == {"a_b": "2", "a_b~2": "0", "a_b~3": "1"}


def test_kaldi_gets_genders_and_languages_if_they_are_complete(tmp_path):
    rows = [
        {"id": "a", "speaker": "s1", "gender": "f", "language": "en"},
        {"id": "b", "speaker": "s1", "gender": None, "language": "de"},
        {"id": "c", "speaker": "s2", "gender": "Male", "language": "en"},
    ]
    export(make_dataset(tmp_path, *rows), out := tmp_path / "x", "kaldi")
    assert read_kaldi_table(out / "spk2gender") == {"s1": "f", "s2": "m"}
    assert read_kaldi_table(out / "utt2lang") == {"a": "en", "b": "de", "c": "en"}
    rows[1] |= {"gender": "m", "language": None}
    printed = export(make_dataset(tmp_path, *rows, name="gaps"), out, "kaldi", "--overwrite")
    for name in ("spk2gender", "utt2lang"):
        assert name in printed and not (out / name).exists()


def test_kaldi_warns_of_transcripts_that_its_validation_rejects(tmp_path):
    texts = ["fine #01 <unk>", "<s> a", "a </s>", "a #0", "a\x07"]
    source = make_dataset(tmp_path, *({"id": f"u{i}", "text": x} for i, x in enumerate(texts)))
    assert "#0: u1 and 3 more" in export(source, tmp_path / "x", "kaldi")


@pytest.mark.parametrize("depth", ["PCM_24", "PCM_32", "FLOAT"])
def test_kaldi_reads_the_audio(tmp_path, depth):
    kaldi_native_io = pytest.importorskip("kaldi_native_io")
    (tmp_path / "in").mkdir()
    sf.write(tmp_path / "in/a|b c.wav", noise(0), RATE, depth)
    run_cli_without_beam(
        "dereverb", tmp_path / "in", "-o", tmp_path / "d", "--method", "observed", "--format", "wav"
    )
    export(tmp_path / "d", tmp_path / "x", "kaldi")
    with kaldi_native_io.SequentialWaveReader(f"scp:{tmp_path}/x/wav.scp") as reader:
        read = {name: wave.data.numpy()[0] / 2**15 for name, wave in reader}
    assert np.array_equal(read["a|b_c"], noise(0))


def test_nemo_gets_no_text_in_place_of_a_text_file(tmp_path):
    rows = [{"id": "a", "text_filepath": "/a.txt"}, {"id": "b", "text": "two"}, {"id": "c"}]
    export(make_dataset(tmp_path, *rows), tmp_path / "x", "nemo")
    written = read_json_lines(tmp_path / "x/manifest.json")
    assert [{k: v for k, v in row.items() if k.startswith("text")} for row in written] == [
        {"text_filepath": "/a.txt"},
        {"text": "two"},
        {"text": ""},
    ]


@pytest.mark.parametrize(
    ("layout", "manifest"), [("nemo", "manifest.json"), ("audiofolder", "metadata.jsonl")]
)
def test_columns_that_describe_the_audio_are_true(tmp_path, layout, manifest):
    row = {"sampling_rate": RATE, "num_samples": 1600, "start": 0.05, "original_start": 7}
    export(make_dataset(tmp_path, row, options=["--sample-rate", 8000]), tmp_path / "x", layout)
    [written] = read_json_lines(tmp_path / "x" / manifest)
    assert (written["sampling_rate"], written["num_samples"]) == (8000, 400)
    assert {value for name, value in written.items() if name.endswith("start")} == {0.05, 7}


@pytest.mark.slow
def test_lhotse_reads_custom_fields_from_the_right_place(tmp_path):
    import lhotse
    from lhotse.features.io import NumpyFilesWriter

    write_files(tmp_path, {"r.wav": noise(0, 3), "t.wav": noise(1, 3)})
    recording, target = (lhotse.Recording.from_file(tmp_path / x) for x in ("r.wav", "t.wav"))
    with NumpyFilesWriter(tmp_path / "arrays") as arrays:
        whole = arrays.store_array("whole", np.arange(30), frame_shift=0.1, temporal_dim=0)
        aligned = arrays.store_array("own", np.arange(10), frame_shift=0.1, temporal_dim=0, start=2)
    shared = {"target": target, "whole": whole, "prompt": target, "prompt_unaligned": True}
    first = lhotse.MonoCut("first", 0, 1, 0, recording=recording, custom=shared)
    later = lhotse.MonoCut("later", 2, 1, 0, recording=recording, custom=shared | {"own": aligned})
    lhotse.CutSet.from_cuts([first, later]).to_file(tmp_path / "cuts.jsonl")
    dry(tmp_path / "dry", tmp_path / "cuts.jsonl")
    printed = export(tmp_path / "dry", tmp_path / "x", "lhotse")
    cuts = lhotse.load_manifest(tmp_path / "x/cuts.jsonl.gz")
    lhotse.validate(cuts)  # with read_data, it compares an array's shape as a tuple and as a list
    for cut, names in ((first, ["target", "whole", "prompt"]), (later, ["own", "prompt"])):
        for name in names:
            assert np.array_equal(cuts[cut.id].load_custom(name), cut.load_custom(name))
    for name in ("target", "whole"):
        assert f"'{name}' is left out" in printed and not cuts["later"].has_custom(name)


@pytest.mark.slow
def test_every_webdataset_sample_has_the_same_files_and_types(tmp_path, datasets):
    import webdataset

    source = make_dataset(tmp_path, *"abcdef", {"id": "g", "text": "words", "age": 7})
    export(source, tmp_path / "x", "webdataset")
    shard = str(tmp_path / "x/shard-000000.tar")
    samples = webdataset.WebDataset(shard, shardshuffle=False).to_tuple("__key__", "wav", "txt")
    texts = dict.fromkeys("abcdef", b"") | {"g": b"words"}
    assert {key: text for key, _, text in samples} == texts
    with mock.patch.object(datasets.Audio, "encode_example", lambda _, value: value):  # torchcodec
        loaded = datasets.load_dataset("webdataset", data_files=shard)["train"]
    assert {x["id"]: x["age"] for x in loaded["json"] if x["age"]} == {"g": 7}


@pytest.mark.slow
def test_load_dataset_never_returns_cached_rows(tmp_path, datasets):
    def texts(folder):
        return sorted(datasets.load_dataset(str(folder))["train"]["text"])

    one, two, edited = ({"id": x, "text": y} for x, y in ("a1", "b2", "b3"))
    assert texts(make_dataset(tmp_path / "here", one)) == ["1"]
    assert texts(make_dataset(tmp_path / "there", two)) == ["2"]
    assert texts(make_dataset(tmp_path / "here", one, two)) == ["1", "2"]
    assert texts(make_dataset(tmp_path / "here", one, edited)) == ["1", "3"]
    assert texts(make_dataset(tmp_path / "here", one, options=["--prune"])) == ["1"]


def test_a_card_changes_only_with_the_rows_or_before_they_may(tmp_path):
    source = make_dataset(tmp_path, "a")
    card = (source / CARD_FILE).read_text()
    dry(source, tmp_path / "dry-in/l.jsonl")
    assert (source / CARD_FILE).read_text() == card
    expire_card(Dataset(str(source)))
    [before], [after] = (json.loads(x)["configs"] for x in (card, (source / CARD_FILE).read_text()))
    assert before.pop("description") != after.pop("description") and before == after


@pytest.mark.slow
def test_load_dataset_never_returns_another_exports_rows(tmp_path, datasets, monkeypatch):
    monkeypatch.setitem(sys.modules, "torchcodec.encoders", types.SimpleNamespace(AudioEncoder=0))
    first, second = (
        make_dataset(tmp_path, "a", name="first"),
        make_dataset(tmp_path, "b", name="second"),
    )
    for source, folder, name in (
        (first, "here", "a"),
        (first, "there", "a"),
        (second, "there", "b"),
    ):
        export(source, out := tmp_path / folder / "x", "audiofolder", "--overwrite")
        [row] = read_undecoded(datasets, datasets.load_dataset(str(out))["train"])
        assert (row["id"], row["audio"]["path"]) == (name, f"{out}/{name}.wav")
