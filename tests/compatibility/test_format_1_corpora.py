"""A dataset of format 1 resumes with its ids and columns. What it cut wrongly is done again."""

import hashlib
import json
import os

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from schemas.tables import make_audio_schema
from tests.corpora import cells, dry, kaldi, noise, set_stated_size, table, wav, write_files
from tests.support import decode_cell

OLD_AUDIO = noise(9, 0.1)
SHARD = "0000000-00000000"


def hash_values(*values):
    return hashlib.sha256(json.dumps(values).encode()).hexdigest()[:20]


def get_stamp(path):
    return f"{os.stat(path).st_size}:{os.stat(path).st_mtime_ns}"


def make_file_item(name, path):
    return {
        "id": name,
        "source": str(path),
        "key": hash_values(str(path), None, None),
        "stamp": get_stamp(path),
    }


def make_row_item(name, path, columns, key=None):
    """Return a manifest's row as format 1 knew it: by `start` and `duration` alone."""
    times = [columns.get("start"), columns.get("duration")]
    version = hash_values(hash_values(get_stamp(path), None, *times, None), columns)
    return make_file_item(name, path) | {
        "key": key or hash_values(str(path), *times),
        "stamp": version,
    }


@pytest.fixture
def begin(tmp_path):
    """Return a function that writes a format 1 dataset of these items, each with `OLD_AUDIO`."""

    def write(items, columns=None):
        columns, seed = columns or {}, tmp_path / "seed"
        dry(seed, write_files(tmp_path, {"seed.wav": OLD_AUDIO}) / "seed.wav")
        run = json.loads((seed / "_run.json").read_text())
        del run["layout_columns"]
        marker = {"seconds": {x["id"]: 0.1 for x in items}, "failures": [], "turned_down": []}
        records = {
            "_run.json": run | {"format_version": 1, "columns": columns},
            f"_work/shards/{SHARD}.json": items,
            f"_work/done/{SHARD}.json": marker,
        }
        out = write_files(tmp_path / "out", {name: json.dumps(x) for name, x in records.items()})
        [row] = pq.read_table(seed / "audio").to_pylist()
        schema = pa.schema(
            [*make_audio_schema(), *((k, pa.type_for_alias(v)) for k, v in columns.items())]
        )
        (out / "audio").mkdir()
        rows = pa.Table.from_pylist([row | {"id": x["id"]} for x in items], schema)
        pq.write_table(rows, out / f"audio/{SHARD}.parquet")
        return out

    return write


def get_lengths(rows):
    return {name: len(decode_cell(row["audio"])) for name, row in rows.items()}


def test_only_the_rows_that_were_cut_wrongly_are_redone(tmp_path, begin):
    write_files(
        tmp_path, {"a.wav": noise(0, 2), "l.csv": "path,start,end\na.wav,0.5,1\na.wav,1,\n"}
    )
    items = [
        make_row_item("a", tmp_path / "a.wav", {"start": 0.5, "end": "1"}),
        make_row_item("a~2", tmp_path / "a.wav", {"start": 1.0, "end": ""}),
    ]
    out = begin(items, {"start": "double", "end": "string"})
    for counts in ("1 done, 0 failed, 1 already done", "2 already done"):
        rows, printed = dry(out, tmp_path / "l.csv")
        assert counts in printed
        assert get_lengths(rows) == {"a": 8000, "a~2": len(OLD_AUDIO)}


def test_files_that_were_read_in_part_are_redone_and_no_transcript_column_appears(tmp_path, begin):
    files = {
        "wavs/a.wav": set_stated_size(wav(noise(0)), 200),
        "wavs/b.wav": noise(1),
        "metadata.csv": "a|A\n",
    }
    folder = write_files(tmp_path / "in", files)
    out = begin([make_file_item(f"wavs/{x}", folder / f"wavs/{x}.wav") for x in "ab"])
    for counts in ("1 done, 0 failed, 1 already done", "2 already done"):
        rows, printed = dry(out, folder)
        assert counts in printed
        assert get_lengths(rows) == {"wavs/a": 8000, "wavs/b": len(OLD_AUDIO)}
        assert "text" not in rows["wavs/a"]


def test_whole_recordings_stay_whole_with_a_warning_until_overwritten(tmp_path, begin):
    folder, audio = kaldi(tmp_path / "in"), tmp_path / "in/audio/r1.wav"
    write_files(folder, {"wav.scp": f"r1 {audio}\n"})
    out = begin([make_row_item("r1", audio, {}, hash_values("r1", str(audio)))])
    for _ in range(2):
        rows, printed = dry(out, folder / "wav.scp")
        assert get_lengths(rows) == {"r1": len(OLD_AUDIO)}
        assert f"Warning: {folder}/segments is not read" in printed
    assert list(dry(out, folder / "wav.scp", "--overwrite")[0]) == ["s1-a", "s1-b"]


def test_common_voice_gains_no_columns(tmp_path, begin):
    write_files(tmp_path, {"clips/c.wav": noise(0), "test.tsv": "client_id\tpath\ns\tc.wav\n"})
    key = hash_values(str(tmp_path / "c.wav"), None, None)
    item = make_row_item("c", tmp_path / "clips/c.wav", {"client_id": "s"}, key)
    rows, printed = dry(begin([item], {"client_id": "string"}), tmp_path / "test.tsv")
    assert get_lengths(rows) == {"c": len(OLD_AUDIO)}
    assert "1 already done" in printed and "Warning" not in printed


def test_splits_that_were_merged_keep_their_ids(tmp_path, begin):
    files = {f"{x}.parquet": table({"audio": cells(0), "id": [0]}) for x in ("test", "train")}
    folder = write_files(tmp_path / "in", files)
    items = [
        make_file_item(name, folder / file) | {"key": hash_values(str(folder / file), 0)}
        for name, file in zip(("0", "0~2"), files, strict=True)
    ]
    rows, printed = dry(begin(items), folder)
    assert (list(rows), "2 already done" in printed) == (["0", "0~2"], True)
    assert np.array_equal(decode_cell(rows["0"]["audio"]), OLD_AUDIO)


def test_a_training_run_keeps_the_speakers_that_it_began_with(tmp_path, monkeypatch):
    from pipelines.jobs.train import run

    for speaker, chapter in ((1, 1), (1, 2), (2, 3)):
        name = f"{speaker}/{chapter}/{speaker}-{chapter}"
        write_files(
            tmp_path, {f"{name}-0.flac": noise(0), f"{name}.trans.txt": f"{name[4:]}-0 A\n"}
        )

    def speakers():
        corpus = run.gather_corpus([str(tmp_path)], str(tmp_path), None, None, str(tmp_path))
        return corpus.summarise()

    by_speaker = speakers()
    assert by_speaker["train"]["speakers"] == 2
    by_folder = by_speaker | {x: by_speaker[x] | {"speakers": 3} for x in ("train", "valid")}
    monkeypatch.setattr(run, "read_run_settings", lambda _: {"data": by_folder})
    assert speakers() == by_folder
