"""Corpora are recognised with no flag, and bring their text, speaker and split."""

import gzip
import tracemalloc

import numpy as np
import pyarrow.parquet as pq
import pytest

from kpfcp_core import InputError
from tests.corpora import cells, dry, kaldi, lines, noise, table, tar, wav, write_files
from tests.support import RATE, decode_cell, read_rows_by_id, run_cli_without_beam
from tests.transforms.corpora.support import make_workbook
from transforms.corpora.discovery.search import find_inputs, scan_inputs
from transforms.corpora.layouts.pipes import parse_decode_command

COMMON_VOICE_HEADER = "client_id\tpath\tsentence\n"
CORPORA = {
    "LibriSpeech": (
        {
            "dev-clean/19/198/19-198-0000.flac": noise(0),
            "dev-clean/19/198/19-198.trans.txt": "19-198-0000 ONE TWO\n",
        },
        {"text": "ONE TWO", "speaker": "19", "split": "dev-clean"},
    ),
    "LJSpeech": (
        {"wavs/LJ001-0001.wav": noise(0), "metadata.csv": 'LJ001-0001|"1, é|"One, é\n'},
        {"text": '"1, é', "normalized_text": '"One, é'},
    ),
    "Common Voice": (
        {
            "en/clips/c.wav": noise(0),
            "en/validated.tsv": COMMON_VOICE_HEADER + 's\tc.wav\t"Hi\n',
            "en/test.tsv": COMMON_VOICE_HEADER + 's\tc.wav\t"Hi\n',
        },
        {"sentence": '"Hi', "speaker": "s", "split": "test"},
    ),
    "audiofolder": (
        {"train/x/a.wav": noise(0), "train/metadata.csv": "file_name,words,end\nx/a.wav,007,9\n"},
        {"words": "007", "original_end": "9", "split": "train"},
    ),
    "audiofolder, describing": (
        {"a.wav": noise(0), "metadata.jsonl": lines({"file_name": "a.wav", "age": 7})},
        {"age": 7},
    ),
}
ENCODERS = {
    "plain": str.encode,
    "windows": lambda text: text.replace("\n", "\r\n").encode("cp1252"),
    "utf16": lambda text: text.encode("utf-16"),
    "bom and old mac": lambda text: text.replace("\n", "\r\r").encode("utf-8-sig"),
}


def scan(*paths):
    return find_inputs(map(str, paths))


@pytest.mark.parametrize("title", CORPORA)
@pytest.mark.parametrize("is_archive", [False, True])
def test_a_folder_or_its_archive_is_recognised(tmp_path, title, is_archive):
    files, columns = CORPORA[title]
    source = write_files(tmp_path / "in", files)
    if is_archive:
        members = {name: (source / name).read_bytes() for name in files}
        source = write_files(tmp_path, {"in.tgz": tar(members, "w:gz")}) / "in.tgz"
    rows, printed = dry(tmp_path / "out", source)
    [(name, row)] = rows.items()
    assert name == next(iter(files)).rpartition(".")[0]
    assert {name: row[name] for name in columns} == columns
    assert np.array_equal(decode_cell(row["audio"]), noise(0))
    assert title in printed


@pytest.mark.parametrize("encoder", ENCODERS)
def test_side_files_are_read_however_they_were_saved(tmp_path, encoder):
    for title, (files, columns) in CORPORA.items():
        files = {k: ENCODERS[encoder](v) if isinstance(v, str) else v for k, v in files.items()}
        assert (
            columns.items() <= scan(write_files(tmp_path / title, files)).items[0].columns.items()
        )
    folder = kaldi(tmp_path / "kaldi")
    before = scan(folder)
    write_files(
        folder, {path.name: ENCODERS[encoder](path.read_text()) for path in folder.iterdir()}
    )
    assert scan(folder) == before


def test_a_corpus_may_be_named_by_its_table(tmp_path):
    for title, name in (("Common Voice", "en/test.tsv"), ("LJSpeech", "metadata.csv")):
        files, columns = CORPORA[title]
        [row] = dry(tmp_path / name[:2], write_files(tmp_path / title, files) / name)[0].values()
        assert columns.items() <= row.items()


def test_metadata_that_is_not_understood_is_named(tmp_path):
    [note] = scan(
        write_files(tmp_path, {"a.wav": b"", "metadata.csv": "File,text\na.wav,one\n"})
    ).notes
    assert note.startswith("Warning: metadata.csv")


def test_a_corrected_transcript_is_taken_and_other_audio_may_join(tmp_path):
    folder, out = write_files(tmp_path / "in", CORPORA["LJSpeech"][0]), tmp_path / "out"
    dry(out, folder)
    write_files(folder, {"metadata.csv": "LJ001-0001|Two\n"})
    assert dry(out, folder)[0]["wavs/LJ001-0001"]["text"] == "Two"
    plain = write_files(tmp_path, {"b.wav": noise(1)}) / "b.wav"
    assert dry(out, plain)[0]["b"]["text"] is None
    dry(tmp_path / "bare", plain)
    assert "begun without the columns" in dry(tmp_path / "bare", folder)[1]


@pytest.mark.parametrize("name", ["", "wav.scp", "segments", ".."])
def test_kaldi_is_cut_into_its_segments(tmp_path, name):
    rows, printed = dry(tmp_path / "out", kaldi(tmp_path / "in") / name)
    assert "Kaldi" in printed
    assert [(x["id"], x["text"], x["speaker"], x["split"]) for x in rows.values()] == [
        ("s1-a", "one two", "s1", "train"),
        ("s1-b", "zoë", "s1", "train"),
    ]
    assert np.array_equal(decode_cell(rows["s1-b"]["audio"]), noise(0, 2)[RATE:])


def test_kaldis_paths_start_at_the_working_folder_and_its_pipes_never_run(tmp_path, monkeypatch):
    call = noise(0, 1, channels=2)
    monkeypatch.chdir(write_files(tmp_path / "recipe", {"a b.flac": noise(1), "call.sph": call}))
    scp = "f flac -c -d -s 'a b.flac' |\nb ../sph2pipe -f wav -p -c 2 call.sph |\nx touch ran |\n"
    segments = "f1 f 0 -1\nb1 b 0.5 1\nx1 x 0 1\ny1 y 0 1\n"
    write_files(tmp_path / "data", {"wav.scp": scp, "segments": segments, "a b.flac": noise(2)})
    rows, _ = dry(tmp_path / "out", tmp_path / "data", status=1)
    assert np.array_equal(decode_cell(rows["f1"]["audio"]), noise(1))
    assert np.array_equal(decode_cell(rows["b1"]["audio"]), call[RATE // 2 :, 1])
    failures = read_rows_by_id(tmp_path / "out", "failures")
    assert "never run" in failures["x1"]["reason"]
    assert "not in wav.scp" in failures["y1"]["reason"]
    assert not list(tmp_path.rglob("ran"))


@pytest.mark.parametrize(
    "command",
    [
        "flac -cds a.flac | sox - -t wav - speed 0.9",
        "flac -c -d --skip=100 a.flac",
        "flac -cds $HOME/a.flac",
        "flac -cds a.flac b.flac",
        "sph2pipe -t 1:2 a.sph",
        "sox a.wav -t wav - vol 0.5",
        "",
    ],
)
def test_a_pipe_that_does_more_than_decode_is_not_taken_for_its_file(command):
    assert parse_decode_command(command) is None


def test_lhotse_has_a_row_a_file_and_says_what_it_cannot_read(tmp_path):
    sources = [{"type": "file", "channels": [i], "source": f"{i}.wav"} for i in range(2)]
    recording = {"id": "r", "sources": sources, "sampling_rate": RATE}
    cuts = [
        {"id": "array", "channel": [0, 1], "recording": recording, "type": "MultiCut"},
        {"id": "mixed", "tracks": [], "type": "MixedCut"},
        {"id": "fast", "recording": recording | {"transforms": [{}]}, "type": "MonoCut"},
    ]
    write_files(tmp_path, {"0.wav": noise(0), "1.wav": noise(1), "cuts.jsonl": lines(*cuts)})
    rows, printed = dry(tmp_path / "out", tmp_path / "cuts.jsonl", status=1)
    assert np.array_equal(decode_cell(rows["array_ch1"]["audio"]), noise(1))
    assert "MixedCut" in printed
    assert "transforms its recording" in printed


def test_splits_lead_the_ids_only_where_those_collide(tmp_path):
    for folder, ids in (("same", [0]), ("other", [1])):
        files = {"train-00000-of-00001.parquet": [0], "test-00000-of-00001.parquet": ids}
        files = {
            name: table({"audio": cells(0), "id": split_ids}) for name, split_ids in files.items()
        }
        write_files(tmp_path / folder / "data", files)
    rows, _ = dry(tmp_path / "out", tmp_path / "same")
    assert {k: v["split"] for k, v in rows.items()} == {"train/0": "train", "test/0": "test"}
    assert {x.id for x in scan(*(tmp_path / "same/data").iterdir()).items} == rows.keys()
    assert {x.id for x in scan(tmp_path / "other").items} == {"0", "1"}


def test_a_tables_audio_is_found_by_its_features_and_is_not_cut_again(tmp_path):
    photo = [{"bytes": b"\x89PNG", "path": "a.png"}]
    features = {"cover": {"_type": "Image"}, "speech": {"_type": "Audio"}}
    columns = {"cover": photo, "speech": cells(0), "start": [10.0], "end": [10.5]}
    arrays = {"audio": [{"array": noise(0), "sampling_rate": RATE}]}
    write_files(tmp_path, {"a.parquet": table(columns, features), "b.parquet": table(arrays)})
    for name in "ab":
        [row] = dry(tmp_path / name, tmp_path / f"{name}.parquet")[0].values()
        assert np.array_equal(decode_cell(row["audio"]), noise(0))
    assert read_rows_by_id(tmp_path / "a")["u0"]["cover"] == photo[0]


@pytest.mark.parametrize("name", ["data/train", "a.tar", "a.parquet", "calls.csv"])
def test_a_table_of_ids_and_sources_finds_the_same_audio_again(tmp_path, name):
    kaldi(tmp_path)
    files = {"a.tar": tar({"u.wav": wav(noise(1)), "u.json": b'{"start": 9}'})}
    files |= {"a.parquet": table({"audio": cells(1, 2), "start": [9, 9], "path": ["x", "y"]})}
    files |= {"c.wav": noise(1, 1, 2), "calls.csv": "path,offset,channel\nc.wav,0.5,1\n"}
    write_files(tmp_path, files)
    expected, _ = dry(tmp_path / "all", tmp_path / name)
    run_cli_without_beam("survey", tmp_path / name, "-o", tmp_path / "survey")
    last = pq.read_table(tmp_path / "survey/survey").slice(len(expected) - 1)
    pq.write_table(last, tmp_path / "picked.parquet")
    [(picked, row)] = dry(tmp_path / "some", tmp_path / "picked.parquet")[0].items()
    assert row["audio"] == expected[picked]["audio"]


def test_a_workbook_or_a_gzipped_manifest_equals_the_plain_one(tmp_path):
    plain = "path,id,start,text\na.wav,7,1.125,007\n"
    rows = [["My list"], [], ["path", "id", "start", "text"], ["a.wav", 7, 1.125, "007"]]
    files = {
        "a.csv": plain,
        "a.csv.gz": gzip.compress(plain.encode()),
        "a.xlsx": make_workbook(rows),
    }
    write_files(tmp_path, files)
    for name in files:
        [item] = scan(tmp_path / name).items
        assert (item.id, item.start_s, item.columns["text"]) == ("7", 1.125, "007")


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("a.xlsx", make_workbook([["path"], ["a"]], [["path"], ["b"]]), "each have a column"),
        (
            "a.xlsx",
            make_workbook([["path"], *[[]] * 5000, {"XFD": 1}]),
            "limit of 20,000,000 cells",
        ),
        ("a.csv.gz", gzip.compress(b"path\na.wav\n")[:-9], "not a whole gzip"),
        ("a.txt.gz", gzip.compress(b"\n" * 40_000_000), "more than 200 times"),
        ("a.7z", b"7z\xbc\xaf", "an archive of a kind that is not read"),
        ("a.arrow", b"\xff\xff", "an Arrow table"),
        ("a.TextGrid", b"File type", "not a TextGrid"),
        ("a.eaf", b"<?xml", "annotations"),
        ("a.jsonl", lines({"id": "a", "recording_id": "r", "start": 0}), "not beside it"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_what_is_not_read_is_refused_as_what_it_is(tmp_path, name, content, message):
    with pytest.raises(InputError, match=message) as caught:
        scan(write_files(tmp_path, {name: content}) / name)
    assert name in str(caught.value)


def test_a_video_in_a_folder_never_takes_the_id_of_its_audio(tmp_path):
    items = scan(write_files(tmp_path, {"a.mkv": b"", "a.wav": b"", "b.MOV": b""})).items
    assert [item.source.rpartition("/")[2] for item in items] == ["a.wav", "a.mkv", "b.MOV"]


def test_a_manifest_streams_in_flat_memory(tmp_path, monkeypatch):
    monkeypatch.setattr("transforms.corpora.discovery.input_set._BATCH_SIZE", 100)
    peaks = []
    for count in (500, 2500):
        write_files(tmp_path, {"a.csv": "path,text\n" + f"a.wav,{'x' * 2000}\n" * count})
        tracemalloc.start()
        assert len({x.key for x in scan_inputs([str(tmp_path / "a.csv")]).stream()}) == count
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < peaks[0] + 1e6  # the longer manifest has 4 MB more
