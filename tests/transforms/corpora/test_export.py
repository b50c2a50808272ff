"""An export is whole and true, or it is refused and leaves its folder as it was."""

import json
import os
import shutil
import subprocess
from unittest import mock

import fsspec
import numpy as np
import pytest
import soundfile as sf

from pipelines.job_options import WRITTEN_LAYOUTS
from tests.corpora import dry, kaldi, lines, noise, wav, write_files
from tests.support import (
    COMMAND,
    ONE_FILE_SHARDS,
    env_with_hook,
    make_open_hook,
    run_cli_without_beam,
)
from tests.transforms.corpora.support import export, make_dataset
from transforms.corpora.export.staging import RECORD_FILE, STAGING_FOLDER, Staging

EVERY_LAYOUT = pytest.mark.parametrize("layout", [None, *WRITTEN_LAYOUTS])


def read_tree(folder):
    """Return everything below a folder, with the bytes of each file."""
    paths = folder.rglob("*")
    return {str(x.relative_to(folder)): x.is_file() and x.read_bytes() for x in paths}


def read_fresh_export(source, target, layout):
    """Return what an export gives in an empty folder at this path, which is then removed."""
    export(source, target, layout)
    files = read_tree(target)
    shutil.rmtree(target)
    return files


@EVERY_LAYOUT
def test_a_refused_export_changes_nothing(tmp_path, layout):
    out = tmp_path / "x"
    export(make_dataset(tmp_path, "z", name="old"), out, layout)
    before = read_tree(out)
    assert "--overwrite" in export(make_dataset(tmp_path, "a", "b", "z"), out, layout, status=2)
    assert read_tree(out) == before


@EVERY_LAYOUT
@pytest.mark.parametrize("damage", [os.remove, lambda path: os.truncate(path, 1000)])
def test_damaged_audio_leaves_neither_half_an_export_nor_a_folder(tmp_path, layout, damage):
    source = make_dataset(tmp_path, "a", "z", options=["--format", "wav"])
    export(source, tmp_path / "x", layout)
    before = read_tree(tmp_path / "x")
    damage(source / "audio/z.wav")
    for target in ("x", "new/x"):
        options = ["--overwrite", "--format", "wav" if layout == "ljspeech" else "flac"]
        assert "the audio of z" in export(source, tmp_path / target, layout, *options, status=2)
    assert read_tree(tmp_path / "x") == before
    assert not (tmp_path / "new").exists()


@EVERY_LAYOUT
def test_overwrite_removes_an_earlier_export_and_keeps_the_users_files(
    tmp_path, layout, monkeypatch
):
    monkeypatch.setattr("transforms.corpora.layouts.webdataset_writer.SHARD_BYTES", 1)
    rows = [{"id": x, "text": "t", "language": "en"} for x in ("a", "deep/b", "a.wav/c")]
    old, new, out = (
        make_dataset(tmp_path, *rows, name="old"),
        make_dataset(tmp_path, "a"),
        tmp_path / "x",
    )
    expected = read_fresh_export(new, out, layout)
    export(old, out, layout)
    mine = {"notes.txt": b"mine", "mine.wav": wav(noise(9))}
    write_files(out, mine)
    export(new, out, layout, "--overwrite")
    assert read_tree(out) == expected | mine


def test_an_exported_file_that_was_edited_is_the_users(tmp_path):
    out, new = tmp_path / "x", make_dataset(tmp_path, "a")
    export(make_dataset(tmp_path, "a", "b", "c", name="old"), out)
    write_files(out, {"b.wav": "edited"})
    assert "which --overwrite removes: c.wav" in export(new, out)
    assert (out / "c.wav").exists()
    export(new, out, None, "--overwrite")
    assert set(read_tree(out)) == {"a.wav", "b.wav", RECORD_FILE}


def test_a_record_cannot_name_a_file_outside_its_folder(tmp_path):
    export(source := make_dataset(tmp_path, "a"), tmp_path / "x")
    record = (tmp_path / "x" / RECORD_FILE).read_text()
    write_files(tmp_path / "y", {RECORD_FILE: record.replace("a.wav", "../x/a.wav")})
    export(source, tmp_path / "y", None, "--overwrite")
    assert (tmp_path / "x/a.wav").exists()


@pytest.mark.parametrize(
    ("layout", "name"),
    [
        *(("kaldi", x) for x in ("segments", "text", "spk2gender", "feats.scp")),
        ("lhotse", "cuts.jsonl"),
        ("audiofolder", "metadata.csv"),
        ("webdataset", "shard-000007.tar"),
    ],
)
def test_a_users_file_that_would_be_read_with_the_export_stops_it(tmp_path, layout, name):
    out = write_files(tmp_path / "x", {name: "mine"})
    assert name in export(make_dataset(tmp_path, "a"), out, layout, "--overwrite", status=2)
    assert read_tree(out) == {name: b"mine"}


def test_features_do_not_stop_an_export_that_changes_nothing(tmp_path):
    export(source := make_dataset(tmp_path, "a"), tmp_path / "x", "kaldi")
    before = read_tree(write_files(tmp_path / "x", {"feats.scp": "a feats.ark:2\n"}))
    export(source, tmp_path / "x", "kaldi")
    assert read_tree(tmp_path / "x") == before


@pytest.mark.parametrize("blocker", ["a.wav/mine", "d"])
def test_a_file_where_a_folder_goes_or_the_reverse_is_refused(tmp_path, blocker):
    before = read_tree(out := write_files(tmp_path / "x", {blocker: "mine"}))
    export(make_dataset(tmp_path, "0", "a", "d/b"), out, None, "--overwrite", status=2)
    assert read_tree(out) == before


@pytest.mark.slow
def test_the_next_export_clears_what_a_killed_one_left(tmp_path):
    source, out = make_dataset(tmp_path, "a", "b", "z", options=["--format", "wav"]), tmp_path / "x"
    expected = read_fresh_export(source, out, "kaldi")
    env = env_with_hook(tmp_path, make_open_hook("audio/z.wav", "os.kill(os.getpid(), 9)"))
    command = [*COMMAND, "export", source, "-o", out, "--layout", "kaldi"]
    assert subprocess.run(command, env=env, check=False).returncode == -9
    assert os.listdir(out) == [STAGING_FOLDER]
    write_files(out, {f"audio/.{'0' * 32}.partial": "as an older release left it"})
    export(source, out, "kaldi")
    assert read_tree(out) == expected


@pytest.mark.parametrize("moves", range(8))
def test_an_export_that_is_stopped_while_files_move_is_still_known_as_ours(tmp_path, moves):
    old, new, out = (
        make_dataset(tmp_path, "z", name="old"),
        make_dataset(tmp_path, *"abc"),
        tmp_path / "x",
    )
    expected, remaining_moves, move = (
        read_fresh_export(old, out, "kaldi"),
        iter(range(moves)),
        Staging._move,
    )
    export(old, out, "kaldi")

    def move_until_stopped(staging, name):
        if next(remaining_moves, None) is None:
            raise KeyboardInterrupt
        move(staging, name)

    with mock.patch.object(Staging, "_move", move_until_stopped):
        export(new, out, "kaldi", "--overwrite", status=130)
    assert not (out / "wav.scp").exists()
    export(old, out, "kaldi", "--overwrite")
    assert read_tree(out) == expected


def test_a_remote_export_is_replaced_whole(tmp_path):
    fs, url = fsspec.filesystem("memory"), f"memory://{tmp_path.name}"
    export(make_dataset(tmp_path, "old", name="old"), url, "nemo")
    before, new = fs.cat(fs.find(url)), make_dataset(tmp_path, "a [1]")
    export(new, url, "nemo", status=2)
    assert fs.cat(fs.find(url)) == before
    export(new, url, "nemo", "--overwrite")
    names = {x.split("/", 2)[2] for x in fs.find(url)}
    fs.rm(url, recursive=True)
    assert names == {RECORD_FILE, "audio/a [1].wav", "manifest.json"}


def test_unfinished_and_failed_inputs_are_counted(tmp_path):
    rows = [{"id": "gone", "path": "gone.wav"}, *"abcd"]
    source = make_dataset(tmp_path, *rows, options=[ONE_FILE_SHARDS[0], 1e-4], status=1)
    assert "5 inputs: 1 failed" in export(source, tmp_path / "x")
    *_, deleted, never_run = sorted(source.glob("audio/*.parquet"))
    for path in (deleted, never_run, source / f"_work/done/{never_run.stem}.json"):
        path.unlink()
    printed = export(source, tmp_path / "y")
    assert "2 unfinished" in printed and "1 failed" in printed and printed.endswith(": 2\n")
    assert "Warning" not in export(make_dataset(tmp_path, "a", name="whole"), tmp_path / "z")


@EVERY_LAYOUT
def test_no_name_is_both_a_file_and_a_folder(tmp_path, layout):
    ids = ["x", "x.wav/y", "Q.WAV/y", "q", "metadata.jsonl/a", f"{RECORD_FILE}/a", "a.b", "a-b"]
    export(make_dataset(tmp_path, *ids), out := tmp_path / "x", layout)
    if layout == "webdataset":
        shutil.unpack_archive(out / "shard-000000.tar", out)
    audio = [x.read_bytes() for x in out.rglob("*.wav") if x.is_file()]
    assert sorted(audio) == sorted(wav(noise(i, 0.1)) for i in range(len(ids)))
    assert len({name.lower() for name in read_tree(out)}) == len(read_tree(out))


def test_splits_with_one_label_get_a_folder_each(tmp_path):
    splits = ["訓練", "試験", "unsplit", None, "dev-a", "dev_a"]
    source = make_dataset(tmp_path, *({"id": str(i), "split": x} for i, x in enumerate(splits)))
    export(source, tmp_path / "x", "nemo")
    manifests = {
        x.parent.name: json.loads(x.read_text()) for x in tmp_path.glob("x/*/manifest.json")
    }
    assert {row["split"] for row in manifests.values()} == set(splits)
    assert manifests["dev_a"]["split"] == "dev_a"


@EVERY_LAYOUT
@pytest.mark.parametrize("container", ["same", "wav", "parquet"])
def test_names_that_are_not_utf8(tmp_path, layout, container):
    name = os.fsdecode(b"caf\xe9")
    try:
        write_files(tmp_path / "in", {f"{name}/{name}.wav": wav(noise(0))})
    except OSError:
        pytest.skip("this file system allows only UTF-8")
    dry_options = ["--method", "observed", "--format", container]
    run_cli_without_beam("dereverb", tmp_path / "in", "-o", tmp_path / "dry", *dry_options)
    assert export(tmp_path / "dry", tmp_path / name, layout).endswith(": 1\n")
    if layout == "nemo":
        row = json.loads((tmp_path / name / "manifest.json").read_bytes().decode())
        assert np.array_equal(sf.read(os.fsencode(row["audio_filepath"]))[0], noise(0))


def link_folder(real, other):
    other.symlink_to(real)


def link_files(real, other):
    shutil.copytree(real, other, copy_function=os.symlink)


def hard_link_files(real, other):
    shutil.copytree(real, other, copy_function=os.link)


def link_folder_back(real, other):
    link_folder(real.rename(other), real)


def link_files_back(real, other):
    link_files(real.rename(other), real)


@pytest.mark.parametrize("read", ["dry-in", "dry/audio"])
@pytest.mark.parametrize(
    "link", [link_folder, link_files, hard_link_files, link_folder_back, link_files_back]
)
def test_an_export_never_replaces_the_dataset_or_the_originals(tmp_path, read, link):
    source = make_dataset(tmp_path, "0", "1", options=["--format", "wav", "--sample-rate", 8000])
    link(tmp_path / read, tmp_path / "x")
    before = read_tree(tmp_path)
    assert "another folder" in export(source, tmp_path / "x", None, "--overwrite", status=2)
    assert read_tree(tmp_path) == before


def test_an_export_never_replaces_the_original_manifests(tmp_path):
    dry(tmp_path / "k", data := kaldi(tmp_path / "in"))
    write_files(tmp_path / "elsewhere", {"text": (data / "text").read_bytes()})
    (data / "text").unlink()
    (data / "text").symlink_to(tmp_path / "elsewhere/text")
    write_files(
        tmp_path / "hf",
        {"a.wav": noise(0), "metadata.jsonl": lines({"file_name": "a.wav", "n": 1})},
    )
    dry(tmp_path / "h", tmp_path / "hf")
    before = read_tree(tmp_path)
    for source, target, layout in [
        ("k", data, "kaldi"),
        ("k", "elsewhere", "kaldi"),
        ("h", "hf", "audiofolder"),
    ]:
        options = ["--overwrite", "--format", "flac"]
        printed = export(tmp_path / source, tmp_path / target, layout, *options, status=2)
        assert "the dataset was made from it" in printed
    assert read_tree(tmp_path) == before


def test_an_earlier_export_that_became_the_input_is_not_removed(tmp_path):
    export(make_dataset(tmp_path, "a"), out := tmp_path / "x")
    dry(tmp_path / "again", out)
    before = read_tree(out)
    export(tmp_path / "again", out, None, "--format", "flac", "--overwrite", status=2)
    assert read_tree(out) == before
