"""An export gives the same files on any number of workers, and however often it is stopped."""

import os
import signal
import subprocess
from concurrent.futures import Future
from unittest import mock

import fsspec
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.corpora import noise, wav, write_files
from tests.support import COMMAND, env_with_hook, make_open_hook
from tests.transforms.corpora.support import export, make_dataset
from tests.transforms.corpora.test_export import EVERY_LAYOUT, read_fresh_export, read_tree
from transforms.corpora.export.drafts import STAGING_FOLDER
from transforms.corpora.export.exported import Encoder
from transforms.corpora.export.interrupts import defer_interrupts
from transforms.corpora.export.names import NameList
from transforms.corpora.export.staging import Staging
from transforms.storage.naming import make_names_unique, to_collision_key

IDS = list("abcde")


@pytest.fixture(autouse=True)
def small_batches(monkeypatch):
    """Put two rows in each batch and each shard, and use this process alone by default."""
    monkeypatch.setattr("transforms.corpora.export.plan.BATCH_ROWS", 2)
    monkeypatch.setattr("transforms.corpora.layouts.webdataset_writer.SHARD_BYTES", 10_000)
    monkeypatch.setattr("pipelines.jobs.export.count_usable_cores", lambda: 1)


@pytest.fixture(scope="module")
def source(tmp_path_factory):
    rows = ({"id": x, "text": f"say {x}", "speaker": "s"} for x in IDS)
    return make_dataset(tmp_path_factory.mktemp("source"), *rows, options=["--workers", 1])


@pytest.fixture
def other_workers(monkeypatch):
    """Leave every batch to the other processes, since this one would finish before they start."""
    monkeypatch.setattr(Future, "cancel", lambda _: False)
    return ["--workers", 2]


def list_encoded(source, target, layout=None, *options, stop_at=None, status=0):
    """Export, and return the ids that this process encodes. Ctrl-C comes at the id `stop_at`."""
    ids, encode = [], Encoder.encode

    def spy(encoder, utterance, *arguments):
        if utterance.id == stop_at:
            raise KeyboardInterrupt
        ids.append(utterance.id)
        return encode(encoder, utterance, *arguments)

    with mock.patch.object(Encoder, "encode", spy):
        export(source, target, layout, *options, status=130 if stop_at else status)
    return "".join(ids)


@pytest.mark.parametrize("layout", ["kaldi", "webdataset"])
def test_other_processes_write_the_same_files(source, tmp_path, layout, other_workers):
    expected = read_fresh_export(source, out := tmp_path / "x", layout)
    assert list_encoded(source, out, layout, *other_workers) == ""
    assert read_tree(out) == expected


def test_this_process_works_while_the_others_start(source, tmp_path, monkeypatch):
    expected = read_fresh_export(source, out := tmp_path / "x", "nemo")
    monkeypatch.setenv(
        "PYTHONPATH", env_with_hook(tmp_path, "import time; time.sleep(99)")["PYTHONPATH"]
    )
    assert list_encoded(source, out, "nemo", "--workers", 3) == "abcde"
    assert read_tree(out) == expected


@pytest.mark.parametrize(
    ("action", "status", "message"),
    [("raise PermissionError", 2, "the audio of d"), ("os.kill(os.getpid(), 9)", 1, "worker died")],
)
def test_a_workers_fault_is_reported(tmp_path, other_workers, monkeypatch, action, status, message):
    source = make_dataset(tmp_path, *"abcd", options=["--format", "wav", "--workers", 1])
    hook = make_open_hook("dry/audio/d.wav", action)
    monkeypatch.setenv("PYTHONPATH", env_with_hook(tmp_path, hook)["PYTHONPATH"])
    assert message in export(source, out := tmp_path / "x", None, *other_workers, status=status)
    assert list_encoded(source, out) == ("cd" if status == 1 else "abcd")


@EVERY_LAYOUT
def test_a_stopped_export_repeats_only_its_unfinished_batch(source, tmp_path, layout):
    expected = read_fresh_export(source, out := tmp_path / "x", layout)
    assert list_encoded(source, out, layout, stop_at="d") == "abc"
    assert os.listdir(out) == [STAGING_FOLDER]
    assert list_encoded(source, out, layout) == "cde"
    assert read_tree(out) == expected


def test_a_stopped_remote_export_goes_on(source, tmp_path):
    fs, url = fsspec.filesystem("memory"), f"memory://{tmp_path.name}"
    list_encoded(source, url, "nemo", stop_at="d")
    assert list_encoded(source, url, "nemo", "--workers", 2) == "cde"
    resumed = fs.cat(fs.find(url))
    fs.rm(url, recursive=True)
    export(source, url, "nemo")
    assert fs.cat(fs.find(url)) == resumed
    fs.rm(url, recursive=True)


@pytest.mark.parametrize("moves", [0, 3, 7])
def test_an_export_that_is_stopped_while_files_move_encodes_nothing_again(source, tmp_path, moves):
    expected = read_fresh_export(source, out := tmp_path / "x", "kaldi")
    remaining, move = iter(range(moves)), Staging._move

    def move_until_stopped(staging, draft):
        if next(remaining, None) is None:
            raise KeyboardInterrupt
        move(staging, draft)

    with mock.patch.object(Staging, "_move", move_until_stopped):
        export(source, out, "kaldi", status=130)
    assert list_encoded(source, out, "kaldi") == ""
    assert read_tree(out) == expected


@pytest.mark.parametrize("pattern", ["*/b.wav", "*.json"])
@pytest.mark.parametrize("damage", [os.remove, lambda path: os.truncate(path, 40)])
def test_a_damaged_draft_or_receipt_is_not_trusted(source, tmp_path, pattern, damage):
    expected = read_fresh_export(source, out := tmp_path / "x", None)
    list_encoded(source, out, stop_at="c")
    [path] = (out / STAGING_FOLDER).glob(pattern)
    damage(path)
    assert list_encoded(source, out) == "abcde"
    assert read_tree(out) == expected


def test_the_drafts_of_another_export_are_not_used(source, tmp_path):
    other = make_dataset(tmp_path, *"bacd", options=["--workers", 1])
    expected = read_fresh_export(source, out := tmp_path / "x", None)
    list_encoded(other, out, stop_at="c")
    assert list_encoded(source, out) == "abcde"
    assert read_tree(out) == expected


def test_audio_that_changed_since_the_stop_is_encoded_again(tmp_path):
    source = make_dataset(tmp_path, *"abc", options=["--format", "wav", "--workers", 1])
    list_encoded(source, out := tmp_path / "x", stop_at="c")
    write_files(source, {"audio/a.wav": noise(9)})
    export(source, out)
    assert (out / "a.wav").read_bytes() == wav(noise(9))


def test_a_resumed_export_still_spares_the_users_files(source, tmp_path):
    list_encoded(source, out := tmp_path / "x", stop_at="e")
    write_files(out, {"a.wav": "mine"})
    assert "--overwrite" in export(source, out, status=2)
    assert (out / "a.wav").read_text() == "mine"
    (out / "a.wav").unlink()
    (out / "a.wav").symlink_to(source.with_name("dry-in") / "0.wav")
    assert "made from it" in export(source, out, None, "--overwrite", status=2)
    (out / "a.wav").unlink()
    assert list_encoded(source, out) == "e"


@pytest.mark.slow
def test_a_killed_export_goes_on(tmp_path):
    source = make_dataset(tmp_path, *IDS, options=["--format", "wav", "--shard-minutes", 1e-4])
    expected = read_fresh_export(source, out := tmp_path / "x", "lhotse")
    env = env_with_hook(tmp_path, make_open_hook("dry/audio/d.wav", "os.kill(os.getpid(), 9)"))
    command = [*COMMAND, "export", source, "-o", out, "--layout", "lhotse", "--workers", "1"]
    assert subprocess.run(command, env=env, check=False).returncode == -9
    assert list_encoded(source, out, "lhotse") == "de"
    assert read_tree(out) == expected


def test_ctrl_c_waits_for_the_end_of_a_file():
    previous, steps = signal.signal(signal.SIGINT, signal.default_int_handler), []
    try:
        with pytest.raises(KeyboardInterrupt), defer_interrupts():
            signal.raise_signal(signal.SIGINT)
            steps.append("finished")
        assert (steps, signal.getsignal(signal.SIGINT)) == (
            ["finished"],
            signal.default_int_handler,
        )
    finally:
        signal.signal(signal.SIGINT, previous)


@settings(max_examples=100, derandomize=True, deadline=None)
@given(st.lists(st.sampled_from(["a", "A", "a~2", "A~3", "a~2~2", "é", "e\u0301", "b", "c"])))
def test_packed_names_are_made_unique_as_plain_ones_are(names):
    expected = make_names_unique(names, key=to_collision_key, taken={"b"})
    assert list(NameList(names).make_unique({"b"})) == expected
