"""Each layout accepts what its own tools accept: their paths, tolerances, zeros and containers."""

import io
import json

import numpy as np
import pytest
import soundfile as sf

from kpfcp_core import InputError
from tests.corpora import dry, lines, noise, tar, wav, write_files
from tests.support import RATE, decode_cell, read_rows_by_id, run_cli_without_beam
from transforms.corpora.discovery.search import find_inputs


def scan(*paths):
    return find_inputs(map(str, paths))


def get_reasons(out):
    return {name: row["reason"] for name, row in read_rows_by_id(out, "failures").items()}


def assert_audio(rows, expected):
    assert rows.keys() == expected.keys()
    for name, audio in expected.items():
        assert np.array_equal(decode_cell(rows[name]["audio"]), audio), name


def test_kaldis_own_archive_is_read_by_its_offsets(tmp_path):
    kaldi_native_io = pytest.importorskip("kaldi_native_io")
    with kaldi_native_io.WaveWriter(f"ark,scp:{tmp_path}/wav.ark,{tmp_path}/wav.scp") as writer:
        for seed in range(3):
            samples = kaldi_native_io.FloatMatrix(noise(seed)[None] * 2**15)
            writer.write(f"r{seed}", kaldi_native_io.WaveData(RATE, samples))
    rows, printed = dry(tmp_path / "out", tmp_path)
    assert_audio(rows, {f"r{seed}": noise(seed) for seed in range(3)})
    assert "Warning" not in printed
    write_files(tmp_path, {"again.csv": f"id,path,start\nx,{rows['r1']['source']},0.25\n"})
    assert_audio(dry(tmp_path / "again", tmp_path / "again.csv")[0], {"x": noise(1)[RATE // 4 :]})


def test_kaldiios_entries_are_read_unless_they_are_no_audio(tmp_path):
    sf.write(flac := io.BytesIO(), noise(0), RATE, format="FLAC")
    entry = b"AUDIO\x02" + len(flac.getvalue()).to_bytes(2, "little") + flac.getvalue()
    end = 2 + len(entry)
    archive = b"a " + entry + b"b PKL\x80\x04N." + b"c " + wav(noise(1))[:999]
    places = {"a": "2", "pickle": end + 2, "short": end + 11, "astray": 3, "range": "2[0:9]"}
    scp = "".join(f"{name} data.bin:{place}\n" for name, place in places.items())
    write_files(tmp_path, {"data.bin": archive, "wav.scp": scp + "piped wav-copy data.bin:2 - |"})
    rows, _ = dry(tmp_path / "out", tmp_path / "wav.scp", status=1)
    assert_audio(rows, {"a": noise(0), "piped": noise(0)})
    reasons = get_reasons(tmp_path / "out")
    causes = {"pickle": "an array", "short": "cut short", "astray": "byte 3", "range": "[0:9]"}
    assert all(cause in reasons[name] for name, cause in causes.items())


def test_kaldis_segments_have_its_tolerance_and_a_bad_one_fails_alone(tmp_path):
    audio = noise(0, 2, channels=2)
    segments = ["over r 1 2.4", "rest r 1.5 -1.000", "side r 0 1 0", "far r 1 2.6", "empty r 1 1"]
    segments += ["early r -1 1", "few r 1", "other r 0 1 1"]
    files = {"wav.scp": "r sox a.wav -t wav - remix 2 |\nbare\n", "segments": "\n".join(segments)}
    write_files(tmp_path, {"a.wav": audio} | files)
    rows, printed = dry(tmp_path / "out", tmp_path, status=1)
    right = audio[:, 1]
    assert_audio(rows, {"over": right[RATE:], "rest": right[24_000:], "side": right[:RATE]})
    assert "was cut there: over" in printed
    reasons = get_reasons(tmp_path / "out")
    assert "past the end" in reasons.pop("far")
    assert {k: v.split(", ")[1][:6] for k, v in reasons.items()} == {
        name: f"line {number}" for number, name in enumerate(["empty", "early", "few", "other"], 5)
    }


def test_nemo_searches_beside_its_manifest_and_then_the_working_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("HOME", str(tmp_path / "home"))
    files = {"data/a.wav": noise(0), "data/b.wav": noise(1), "m/data/b.wav": noise(2)}
    manifest = lines(
        {"audio_filepath": "data/a.wav", "duration": 0, "id": "zero"},
        {"audio_filepath": "data/b.wav", "offset": 0.25, "duration": 9, "id": "long"},
        {"audio_filepath": "~/c.wav", "duration": 0.5, "id": "home"},
    )
    write_files(tmp_path, files | {"home/c.wav": noise(3), "m/train.json": manifest})
    rows, _ = dry(tmp_path / "out", tmp_path / "m/train.json")
    assert_audio(rows, {"zero": noise(0), "long": noise(2)[RATE // 4 :], "home": noise(3)})
    keys = [item.key for item in scan(tmp_path / "m/train.json").items]
    monkeypatch.chdir(tmp_path / "home")
    assert keys == [item.key for item in scan(tmp_path / "m/train.json").items]


def test_nemos_other_names_for_the_audio_and_the_text_survive_an_export(tmp_path):
    manifest = lines(
        {"audio_filename": "a.wav", "id": "file", "offset": 0.25, "text_filepath": "t/a.txt"},
        {"audio_filename": "a.wav", "id": "both", "text": "own", "text_filepath": "gone.txt"},
        {"audio_filename": "a.wav", "id": "spelt", "normalized_text": "two"},
        {"audio_filename": "a.wav", "id": "lost", "text_filepath": "gone.txt"},
    )
    write_files(tmp_path, {"a.wav": noise(0), "t/a.txt": "zoë\r\nspoke\r\n", "m.json": manifest})
    rows, _ = dry(tmp_path / "out", tmp_path / "m.json", status=1)
    assert rows["file"]["duration_s"] == 0.25
    assert "gone.txt" in get_reasons(tmp_path / "out")["lost"]
    run_cli_without_beam("export", tmp_path / "out", "-o", tmp_path / "x", "--layout", "nemo")
    written = map(json.loads, (tmp_path / "x/manifest.json").read_text().splitlines())
    texts = {row["id"]: row["text"] for row in written}
    assert texts == {"file": "zoë spoke", "both": "own", "spelt": "two"}


def write_tarred_set(folder, *, whole=True):
    rows = [
        {"audio_filepath": "_a.wav", "offset": 0, "duration": 0.25, "shard_id": 0},
        {"audio_filepath": "_a-sub1.wav", "offset": 0.25, "duration": 0.25, "shard_id": 0},
        {"audio_filepath": "_b-sub1.wav", "duration": 0.5, "shard_id": 1},
    ]
    rows = [row | {"text": f"words {i}"} for i, row in enumerate(rows)]
    files = {
        "audio_0.tar": tar({"_a.wav": wav(noise(0))}),
        "audio_1.tar": tar({"_b-sub1.wav": wav(noise(1))}),
        "sharded_manifests/manifest_0.json": lines(*rows[:2]),
        "sharded_manifests/manifest_1.json": lines(rows[2]),
    }
    described = {"tarred_audio_manifest.json": lines(*rows), "metadata.yaml": "a: 1\n"}
    return write_files(folder, files | (described if whole else {}))


@pytest.mark.parametrize(
    "name", ["", "..", "tarred_audio_manifest.json", "audio_*.tar", "sharded_manifests", "parts"]
)
def test_a_nemo_tarred_set_is_read_whatever_part_of_it_is_named(tmp_path, name):
    folder = write_tarred_set(tmp_path / "in/bucket1", whole=name != "parts")
    rows, printed = dry(tmp_path / "out", folder / name.replace("parts", ""))
    halves = np.split(noise(0), 2)
    assert_audio(rows, {"_a": halves[0], "_a-sub1": halves[1], "_b-sub1": noise(1)})
    assert [row["text"] for row in rows.values()] == ["words 0", "words 1", "words 2"]
    assert "Warning" not in printed


def test_a_tarred_sets_missing_audio_fails_and_its_spare_audio_is_named(tmp_path):
    folder = write_tarred_set(tmp_path / "in")
    assert [item.id for item in scan(folder / "audio_1.tar").items] == ["_b-sub1"]
    assert len(scan(folder / "audio_1.tar", folder / "tarred_audio_manifest.json").items) == 3
    write_files(folder, {"audio_0.tar": tar({"_spare.wav": wav(noise(0))})})
    inputs = scan(folder)
    assert [bool(item.problem) for item in inputs.items] == [True, True, False]
    assert any("_spare.wav" in note for note in inputs.notes)


def test_wenets_lists_of_utterances_and_of_shards(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    utterances = lines(
        {"key": "u1", "wav": "wavs/a.wav", "txt": "你好", "start": 0.25, "end": 0.75},
        {"key": "u2", "wav": "wavs/a.wav", "txt": "two"},
    )
    files = {"wavs/a.wav": noise(0), "data/train/data.list": utterances}
    files |= {"s/0.tar": tar({"u.3.txt": b"three", "u.3.wav": wav(noise(3))})}
    write_files(tmp_path, files | {"data/shards.list": "s/0.tar\n"})
    rows, _ = dry(tmp_path / "out", tmp_path / "data/train")
    assert_audio(rows, {"u1": noise(0)[RATE // 4 :], "u2": noise(0)})
    assert rows["u1"]["text"] == "你好"
    [item] = scan(tmp_path / "data/shards.list").items
    assert (item.id, item.columns) == ("u.3", {"text": "three"})


@pytest.mark.parametrize("name", ["", "metadata_train.csv"])
@pytest.mark.parametrize(
    ("header", "columns"),
    [
        ("audio_file|text|speaker_name", ("text", "speaker")),
        ("wav_filename|transcript|client_id", ("transcript", "client_id")),
    ],
)
def test_coquis_header_names_the_columns(tmp_path, name, header, columns):
    table = f'{header}\nclips/a.wav|"Hi," she said.|ann\n'
    inputs = scan(write_files(tmp_path, {"clips/a.wav": b"", "metadata_train.csv": table}) / name)
    [item] = inputs.items
    assert item.source == f"{tmp_path}/clips/a.wav"
    assert item.columns == dict(zip(columns, ['"Hi," she said.', "ann"], strict=True))
    assert not [note for note in inputs.notes if note.startswith("Warning")]


@pytest.mark.parametrize("name", ["", "metadata.csv"])
def test_pipers_search_for_the_audio(tmp_path, name):
    paths = {"a": "wav/a.wav", "b.flac": "wav/b.flac", "c": "c.wav", "x/d.wav": "x/d.wav"}
    table = "".join(f"{cell}|Of {path}.\n" for cell, path in paths.items())
    write_files(tmp_path, dict.fromkeys(paths.values(), b"") | {"metadata.csv": table})
    found = {item.source: item.columns["text"] for item in scan(tmp_path / name).items}
    assert found == {f"{tmp_path}/{path}": f"Of {path}." for path in paths.values()}


RECORDING = {"id": "r", "sampling_rate": RATE, "duration": 0.5}
RECORDING["sources"] = [{"type": "file", "channels": [0], "source": "a.wav"}]
CUT = {"id": "c", "start": 0, "duration": 0.5, "recording": RECORDING, "type": "MonoCut"}


def test_a_bad_cut_fails_alone(tmp_path):
    cuts = [CUT | {"id": "early", "start": -1}, CUT | {"id": "empty", "duration": 0}]
    cuts += [CUT | {"id": "side", "channel": 1}, CUT | {"id": "odd", "supervisions": 7}]
    cuts += [CUT | {"id": "over", "duration": 0.9}, CUT]
    write_files(tmp_path, {"a.wav": noise(0), "cuts.jsonl": "{broken}\n" + lines(*cuts)})
    rows, _ = dry(tmp_path / "out", tmp_path, status=1)
    assert_audio(rows, {"over": noise(0), "c": noise(0)})
    assert get_reasons(tmp_path / "out").keys() == {"cuts-line-1", "early", "empty", "side", "odd"}


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("cuts.json", json.dumps([CUT, CUT], indent=1)[:-30], "not valid JSON"),
        ("cuts.json", json.dumps([CUT]) + "\n" + json.dumps([CUT]), "more follows"),
        ("cuts.yaml", "- type: MonoCut\n  a: &x [1]\n  b: *x\n", "alias"),
        ("cuts.yaml", "- type: MonoCut\n  a: !!python/name:os.getcwd\n", "not Lhotse's YAML"),
    ],
    ids=lambda value: value[:14],
)
def test_a_broken_lhotse_document_is_refused(tmp_path, name, content, message):
    with pytest.raises(InputError, match=message) as caught:
        scan(write_files(tmp_path, {name: content}) / name)
    assert name in str(caught.value)


def test_a_folders_own_audio_keeps_its_ids_beside_a_manifest_that_is_named(tmp_path):
    inputs = scan(write_files(tmp_path, {"a.wav": b"", "cuts.json": json.dumps([CUT])}))
    assert [item.id for item in inputs.items] == ["a"]
    assert any("cuts.json" in note for note in inputs.notes)
