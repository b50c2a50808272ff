"""A protocol whose package is not installed is a fault of the installation, not of an input."""

import importlib

import fsspec
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from tests.support import read_rows_by_id, run_cli_without_beam
from transforms.dofns import ShardFn
from transforms.storage import StorageError

URL, ADVICE = "absent://host/a.wav", "not installed: Install absentfs"
FAST = ["--method", "observed"]


@pytest.fixture(autouse=True)
def register_missing_protocol(monkeypatch, tmp_path):
    known = importlib.import_module("fsspec.registry").known_implementations
    monkeypatch.setitem(known, "absent", {"class": "absentfs.Absent", "err": "Install absentfs"})
    assert "absent" in fsspec.available_protocols()
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize(
    "command",
    [
        "dereverb URL -o out",
        "dereverb URL -o out.wav",
        "dereverb IN -o absent://host/out",
        "dereverb IN -o out --weights URL",
        "dereverb last.txt -o out",
        "dereverb last.txt -o out --dry-run",
        "dereverb chained.txt -o out",
        "dereverb wav.scp -o out",
        "survey nemo.jsonl -o out",
        "evaluate pairs.csv -o out",
        "evaluate IN --references URL -o out",
        "simulate IN --rirs URL -o out",
        "simulate IN --noise last.txt -o out",
    ],
)
def test_the_job_stops_before_any_work(tmp_path, corpus, command):
    good = corpus / "s0/u00.wav"
    for name, text in {
        "last.txt": f"{good}\n{URL}\n",
        "chained.txt": f"{good}\nsimplecache::{URL}\n",
        "wav.scp": f"a {good}\nb {URL}\n",
        "nemo.jsonl": "".join(f'{{"audio_filepath": "{x}", "duration": 1}}\n' for x in (good, URL)),
        "pairs.csv": f"path,reference\n{good},{URL}\n",
    }.items():
        (tmp_path / name).write_text(text)
    arguments = [{"URL": URL, "IN": corpus}.get(word, word) for word in command.split()]
    assert ADVICE in run_cli_without_beam(*arguments, status=2)
    assert not list(tmp_path.glob("out*"))


@pytest.mark.parametrize("seen_first", [True, False])
def test_a_url_in_a_tables_cell_stops_the_job_too(tmp_path, corpus, monkeypatch, seen_first):
    if not seen_first:  # so that a worker meets it
        monkeypatch.setattr(
            "transforms.corpora.containers.parquet_items._Table.linked_files", lambda _: []
        )
    first = {"bytes": (corpus / "s0/u00.wav").read_bytes(), "path": "u00.wav"}
    pq.write_table(pa.table({"audio": [first, {"bytes": None, "path": URL}]}), "in.parquet")
    assert ADVICE in run_cli_without_beam("dereverb", "in.parquet", "-o", "out", *FAST, status=2)
    assert (tmp_path / "out").exists() != seen_first
    assert not list(tmp_path.glob("out/failures/[!n]*"))


def test_a_worker_that_lacks_the_package_takes_no_shard():
    with pytest.raises(StorageError, match=f"on a worker, absent://.*{ADVICE}"):
        ShardFn(None, ["file", "absent"]).setup()


def test_a_protocol_that_does_not_exist_fails_only_its_row(tmp_path, corpus):
    (tmp_path / "l.txt").write_text(f"{corpus}/s0/u00.wav\nhtpp://host/a.wav\n")
    assert "1 done, 1 failed" in run_cli_without_beam(
        "dereverb", "l.txt", "-o", "out", *FAST, status=1
    )
    assert "Protocol not known: htpp" in read_rows_by_id("out", "failures")["a"]["reason"]
