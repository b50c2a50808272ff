"""`--prune` removes what manifests and folders no longer name, and deleted output is redone."""

import os
import shutil
from unittest import mock

import pytest

from tests.corpora import cells, dry, kaldi, noise, table, tar, wav, write_files
from tests.support import read_rows, read_rows_by_id, run_cli_without_beam
from transforms import storage
from transforms.storage.dataset import Dataset

NAMES = ["a", "s/b", "s/c", "t/d"]
FORMATS = ["parquet", "wav", "flac", "same"]


@pytest.fixture
def job(tmp_path):
    folder = write_files(
        tmp_path / "in", {f"{x}.wav": noise(at, 0.1) for at, x in enumerate(NAMES)}
    )
    out = tmp_path / "out"

    def run(*options, source=folder, status=0):
        return run_cli_without_beam(
            "dereverb", source, "-o", out, "--method", "observed", *options, status=status
        )

    return folder, out, run


def read_files(folder):
    return {str(x.relative_to(folder)): x.read_bytes() for x in folder.rglob("*") if x.is_file()}


def read_ids(out):
    return list(read_rows_by_id(out, "index" if (out / "index").exists() else "audio"))


@pytest.mark.parametrize("container", FORMATS)
def test_removed_files_are_warned_of_then_shown_then_pruned(job, container):
    folder, out, run = job
    write_files(folder, {"bad.wav": "junk"})
    run("--format", container, status=1)
    for name in ("s/b.wav", "bad.wav"):
        (folder / name).unlink()
    shutil.rmtree(folder / "t")
    printed = run("--format", container)
    assert "keeps the rows of 3 inputs" in printed and "--prune removes them" in printed
    assert read_ids(out) == NAMES

    write_files(out, {"audio/bad.wav": "the user's own"} if container != "parquet" else {})
    before = read_files(out)
    printed = run("--format", container, "--prune", "--dry-run")
    assert "--prune would remove the rows of 3 inputs" in printed
    assert all(f"  {x} ({folder}/{x}.wav)" in printed for x in ("bad", "s/b", "t/d"))
    assert read_files(out) == before

    assert "--prune removed the rows of 3 inputs" in run("--format", container, "--prune")
    assert read_ids(out) == ["a", "s/c"] and not read_rows_by_id(out, "failures")
    assert read_files(out)[".huggingface.yaml"] != before[".huggingface.yaml"]
    if container != "parquet":
        kept = {row["path"] for row in read_rows(out, "index")} | {"audio/bad.wav"}
        assert {x for x in read_files(out) if x.startswith("audio/")} == kept
        assert not (out / "audio/t").exists()
    assert "prune" not in run("--format", container)
    write_files(folder, {"s/b.wav": noise(9)})
    assert "1 done, 0 failed, 2 already done" in run("--format", container)


@pytest.mark.parametrize(
    ("command", "tables"),
    [
        ("survey", ["survey"]),
        ("evaluate --t60 0.3 --methods gtcrn --keep-rirs", ["audio", "scores", "rirs"]),
    ],
)
def test_every_table_of_a_job_is_pruned_and_made_again(tmp_path, command, tables):
    folder, out = (
        write_files(tmp_path / "in", {"a.wav": noise(0), "b.wav": noise(1)}),
        tmp_path / "out",
    )
    run_cli_without_beam(*(arguments := [*command.split(), folder, "-o", out]))
    (folder / "b.wav").unlink()
    run_cli_without_beam(*arguments, "--prune")
    counts = {name: len(read_rows(out, name)) for name in tables}
    assert all({row["id"] for row in read_rows(out, name)} == {"a"} for name in tables)
    shutil.rmtree(out / tables[-1])
    assert "1 done" in run_cli_without_beam(*arguments)
    assert {name: len(read_rows(out, name)) for name in tables} == counts


@pytest.mark.parametrize("kind", ["tar", "parquet"])
def test_what_left_an_archive_or_a_table_is_pruned(tmp_path, kind):
    for seeds in ((0, 1, 2), (2, 1)):
        members = {f"u{x}.wav": wav(noise(x)) for x in seeds}
        data = tar(members) if kind == "tar" else table({"audio": cells(*seeds)})
        write_files(tmp_path, {f"in.{kind}": data})
        stored, _ = dry(tmp_path / "out", tmp_path / f"in.{kind}", "--prune")
    assert list(stored) == ["u1", "u2"]


def test_only_what_the_named_manifest_folder_or_glob_has_lost_is_pruned(job):
    folder, out, run = job
    write_files(folder.parent, {"l.txt": "e.wav\nf.wav\n", "e.wav": noise(5), "f.wav": noise(6)})
    run()
    run(source=folder.parent / "l.txt")
    for name in ("a.wav", "s/b.wav", "../f.wav"):
        (folder / name).unlink()
    printed = run("--prune", source=folder / "s*")
    assert read_ids(out) == ["a", "e", "f", "s/c", "t/d"] and "has not read" in printed
    run("--prune", source=folder.parent / "l.txt")  # it still names the missing f.wav
    run("--prune")
    assert read_ids(out) == ["e", "f", "s/c", "t/d"]
    write_files(folder.parent, {"l.txt": "e.wav\n"})
    run("--prune", source=folder.parent / "l.txt")
    assert read_ids(out) == ["e", "s/c", "t/d"]


@pytest.mark.parametrize("pattern", ["", "**/*.wav"])
@pytest.mark.parametrize("left", ["an empty folder", "a dangling link"])
def test_an_unmounted_folder_is_not_taken_for_a_removed_one(job, left, pattern):
    folder, out, run = job
    run(source=folder / pattern)
    disk = (folder / "s").rename(folder.with_name("disk"))
    (folder / "s").mkdir() if "empty" in left else (folder / "s").symlink_to(disk / "gone")
    assert "as if unmounted: s/b and 1 more" in run("--prune", source=folder / pattern)
    assert read_ids(out) == NAMES


def test_kaldi_segments_behind_a_broken_link_are_not_pruned(tmp_path):
    before, _ = dry(tmp_path / "out", folder := kaldi(tmp_path / "in"))
    (folder / "segments").unlink()
    (folder / "segments").symlink_to(tmp_path / "unmounted/segments")
    after, printed = dry(tmp_path / "out", folder, "--prune", status=2)
    assert after == before and "segments is a link to a file that is missing" in printed


def test_an_empty_or_unreadable_folder_among_several_is_not_pruned(job):
    folder, out, run = job
    run(folder / "t", source=folder / "s")
    (folder / "s/b.wav").unlink()
    (folder / "t/d.wav").unlink()
    listdir = os.listdir

    def failing(path):
        if str(path).endswith("/s"):
            raise OSError(116, "Stale file handle")
        return listdir(path)

    with mock.patch("os.listdir", failing):
        run(folder / "t", "--prune", source=folder / "s")
    assert read_ids(out) == ["b", "c", "d"]


@pytest.mark.parametrize("container", FORMATS[1:])
def test_a_deleted_audio_file_is_made_again_alone(job, container):
    folder, out, run = job
    write_files(folder, {"s/notes.md": "copied by --format same"})
    run("--format", container)
    before = read_files(out / "audio")
    for path in [*out.glob("audio/s/b.*"), *out.glob("audio/s/notes.md")]:
        path.unlink()
    assert "their output was deleted: 1" in run("--format", container, "--dry-run")
    assert "1 done, 0 failed, 3 already done" in run("--format", container)
    assert read_files(out / "audio") == before and read_ids(out) == NAMES


@pytest.mark.parametrize(
    ("container", "deleted"), [("parquet", "audio"), ("wav", "index"), ("wav", "failures")]
)
def test_a_deleted_table_is_made_again(job, container, deleted):
    folder, out, run = job
    write_files(folder, {"bad.wav": "junk"})
    run("--format", container, status=1)
    before = read_rows(out, deleted)
    shutil.rmtree(out / deleted)
    run("--format", container, status=1)
    assert read_rows(out, deleted) == before
    assert "0 done, 1 failed, 4 already done" in run("--format", container, status=1)


@pytest.mark.parametrize("container", ["parquet", "wav"])
@pytest.mark.parametrize("listed", [False, True])
def test_deleted_output_is_made_once_its_source_is_back(job, container, listed):
    folder, out, run = job
    write_files(folder.parent, {"l.txt": "".join(f"in/{x}.wav\n" for x in NAMES)})
    options = {"source": folder.parent / "l.txt" if listed else folder}
    run("--format", container, **options)
    before = read_files(out / "audio").keys(), read_ids(out)
    shutil.rmtree(out / "audio")
    (folder / "a.wav").rename(away := folder.with_name("away"))
    printed = run("--format", container, **options, status=int(listed))
    assert "3 done" in printed and ("cannot be made again" in printed) == listed
    away.rename(folder / "a.wav")
    assert "1 done, 0 failed, 3 already done" in run("--format", container, **options)
    assert (read_files(out / "audio").keys(), read_ids(out)) == before


def test_a_shard_that_loses_every_item_leaves_no_record(job):
    folder, out, run = job
    run("--shard-minutes", 0.001)
    (folder / "a.wav").unlink()
    run("--prune")
    dataset = Dataset(str(out))
    assert len(dataset.list_shards()) == len(dataset.list_shards("done")) == 3
    assert len(storage.list_names(f"{out}/audio")) == 3
