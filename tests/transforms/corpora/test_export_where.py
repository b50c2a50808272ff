"""These tests cover `export --where`, and the machine transcripts that layouts take."""

import gzip
import json
import tarfile

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from tests.support import read_run_file
from tests.transforms.corpora.support import export, make_dataset

ODD = "x\" FROM read_text('secret') --"
ROWS = [
    {"id": "a", "text": "said by a", "speaker": "s1", "original_end": 9, ODD: 1, "order": 1},
    {"id": "b'; --", "text": " ", "speaker": "s1", "original_end": 12, ODD: 2, "order": 2},
    {"id": "c", "speaker": "s2"},
]
SCORES = {"a": (20.0, 3.0), "b'; --": (30.0, 12.0), "c": (None, 1.0)}


def add_quality(dataset):
    """Write the table and the setting that `--asr` adds, with known values and in another order."""
    (dataset / "quality").mkdir()
    for shard in [*dataset.glob("audio/*.parquet"), *dataset.glob("index/*.parquet")]:
        rows = pq.read_table(shard, columns=["id", "method", "speaker", "duration_s"]).to_pylist()
        for row in rows:
            row["est_snr_db_before"], row["speech_lost_db"] = SCORES[row["id"]]
            row["asr_text_before"], row["asr_text_after"] = "muffled", f"heard {row['id'][0]}"
        pq.write_table(pa.Table.from_pylist(rows[::-1]), dataset / "quality" / shard.name)
    run = read_run_file(dataset)
    run["settings"]["score"] = {"asr": {"model": "maker/model"}}
    (dataset / "_run.json").write_text(json.dumps(run))
    return dataset


@pytest.fixture(scope="module")
def dataset(tmp_path_factory):
    return add_quality(make_dataset(tmp_path_factory.mktemp("where"), *ROWS, name="it's [d*ry]"))


def read_lines(path):
    with (gzip.open if path.suffix == ".gz" else open)(path, "rt") as file:
        return [json.loads(line) for line in file]


@pytest.mark.parametrize(
    ("condition", "expected"),
    [
        ("est_snr_db_before > 15 AND speech_lost_db < 10", "a"),
        ("quality.EST_SNR_DB_BEFORE IS NULL -- a comment", "c"),
        ("speaker = 's1' AND duration_s > 0 AND method = 'observed'", "ab"),
        ("id = 'b''; --'", "b"),
        ('"' + ODD.replace('"', '""') + '" = 2', "b"),
        ("speech_lost_db > (SELECT min(speech_lost_db) FROM quality)", "ab"),
        ("row_number() OVER (PARTITION BY speaker ORDER BY id) = 1", "ac"),
        ("id IN (SELECT id FROM 'picked.jsonl')", "c"),
    ],
)
def test_rows_are_picked_by_any_column(dataset, tmp_path, monkeypatch, condition, expected):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "picked.jsonl").write_text('{"id": "c"}')
    printed = export(dataset, "x", None, "--where", condition)
    assert "".join(sorted(x.name[0] for x in tmp_path.glob("x/*.wav"))) == expected
    hours = len(expected) * 0.1 / 3600
    assert f"kept {len(expected)} of 3 rows, {hours:.4f} of 0.0001 hours" in printed


@pytest.mark.parametrize(
    ("condition", "message"),
    [
        ("est_snr_before > 15", "no column est_snr_before. Did you mean est_snr_db_before?"),
        ("snr > 15", "Did you mean est_snr_db_before?"),
        ("quality.speach_lost_db > 1", "Did you mean speech_lost_db?"),
        ("order > 1", 'write the column as "order"'),
        ("speaker >", "syntax error"),
        ("", "--where is empty"),
        ('speaker = "s1"', "text goes in single quotes"),
        ("speech_lost_db > 99", "kept 0 of 3 rows"),
        ("true) AS BOOLEAN); COPY audio TO 'copy.csv'; SELECT CAST((true", "one condition"),
    ],
)
def test_a_bad_condition_writes_nothing(dataset, tmp_path, monkeypatch, condition, message):
    monkeypatch.chdir(tmp_path)
    assert message in export(dataset, "x", None, "--where", condition, status=2)
    assert not list(tmp_path.iterdir())


def test_each_method_is_judged_by_its_own_rows_in_any_shard(tmp_path):
    options = ["--format", "wav", "--shard-minutes", 0.001]
    source = make_dataset(tmp_path, *ROWS, options=options)
    assert "adds the columns" in export(
        source, tmp_path / "x", None, "--where", "est_t60_s", status=2
    )
    add_quality(source)
    for shard in source.glob("quality/*.parquet"):  # rows of another method, which all would pass
        table = pq.read_table(shard)
        rows = [x | {"method": "other", "speech_lost_db": 99.0} for x in table.to_pylist()]
        pq.write_table(pa.concat_tables([table, pa.Table.from_pylist(rows, table.schema)]), shard)
    export(source, tmp_path / "x", None, "--where", "speech_lost_db > 10")
    assert [x.name for x in tmp_path.glob("x/*.wav")] == ["b'; --.wav"]


@pytest.mark.parametrize("layout", ["nemo", "audiofolder", "lhotse", "webdataset"])
def test_json_layouts_mark_each_machine_transcript(dataset, tmp_path, layout):
    assert "2 of 3 transcripts are a machine's, by maker/model" in export(dataset, tmp_path, layout)
    if layout == "lhotse":
        cuts = read_lines(tmp_path / "cuts.jsonl.gz")
        rows = [x["supervisions"][0] | x["custom"] for x in cuts]
    elif layout == "webdataset":
        with tarfile.open(tmp_path / "shard-000000.tar") as shard:
            rows = [json.load(shard.extractfile(x)) for x in shard if x.name.endswith(".json")]
    else:
        rows = read_lines(tmp_path / ("manifest.json" if layout == "nemo" else "metadata.jsonl"))
    assert sorted((x["text"], x.get("machine_transcribed_by")) for x in rows) == [
        ("heard b", "maker/model"),
        ("heard c", "maker/model"),
        ("said by a", None),
    ]


@pytest.mark.parametrize(
    ("layout", "manifest", "line", "mark"),
    [
        ("kaldi", "text", "c heard c\n", "c maker/model\n"),
        ("ljspeech", "metadata.csv", "c|heard c|heard c\n", "c|maker/model\n"),
    ],
)
def test_a_corpus_with_no_text_column_gets_one(tmp_path, layout, manifest, line, mark):
    export(add_quality(make_dataset(tmp_path, ROWS[2])), out := tmp_path / "x", layout)
    assert (out / manifest).read_text() == line
    assert (out / "machine_transcribed_by").read_text() == mark


def test_nothing_is_marked_if_every_kept_row_has_a_transcript(dataset, tmp_path):
    assert "machine" not in export(dataset, tmp_path, "ljspeech", "--where", "id = 'a'")
    assert not (tmp_path / "machine_transcribed_by").exists()


def test_a_supervision_without_text_takes_the_machines(tmp_path):
    supervisions = json.dumps([{"id": "turn", "start": 0.02, "duration": 0.05}])
    source = add_quality(make_dataset(tmp_path, ROWS[2] | {"supervisions": supervisions}))
    export(source, tmp_path / "x", "lhotse")
    [supervision] = read_lines(tmp_path / "x/supervisions.jsonl.gz")
    assert (supervision["id"], supervision["text"]) == ("turn", "heard c")
