"""Every file under an input is read or left out, and the user hears of those that matter."""

import gzip
import os
import random
import re
import signal

import pytest
from fsspec.utils import glob_translate

from kpfcp_core import InputError
from tests.audio_files import run_passthrough
from tests.corpora import cells, dry, kaldi, lines, noise, table, tar, wav, write_files
from tests.support import read_rows_by_id
from transforms.corpora.discovery.ledger import Use
from transforms.corpora.discovery.ledger_report import LedgerReport
from transforms.corpora.discovery.search import find_inputs
from transforms.corpora.export.folder_copy import FolderCopy

WAV = wav(noise(0, 0.1))
SRT = "1\n00:00:00,000 --> 00:00:00,050\nhello\n"
FOLDERS = ["", "", "a/", "a/b/", "train/", "take #2/", ".hidden/", "a/.cache/"]
SOUND = [
    {"@.wav": WAV},
    {"@.MKV": WAV},
    {"@.wav": WAV, "@.srt": SRT},
    {"@.xyz": WAV},
    {"@": WAV},
    {"@.wav.gz": gzip.compress(WAV)},
    {"@.raw": WAV[44:]},
    {"@.tar": tar({"u.wav": WAV, "u.txt": b"one"})},
    {"@.7z": b"7z\xbc\xaf\x27\x1c\0"},
    {"@.parquet": table({"audio": cells(1)})},
    {"@/_run.json": "{}", "@/audio/u.wav": WAV},
    {"@/metadata.csv": "file_name,text\nu.wav,one\n", "@/u.wav": WAV},
]
TEXT = [
    {"@.json": lines({"audio_filepath": "u.wav", "text": "one"})},
    {"@.jsonl.gz": gzip.compress(lines({"id": "c", "text": "one"}).encode())},
    {"@.csv": "path,text\nu.wav,one\n"},
    {"@.txt": "one\n"},
    {"@.eaf": "<?xml?>\n"},
]
HARMLESS = [{"@.png": b"\x89PNG\r\n"}, {"._@.wav": b"\0\5\x16\7"}, {"@.py": "pass\n"}]


@pytest.fixture(autouse=True)
def fail_on_a_hang():
    def fail(*_):
        pytest.fail("it hangs")

    earlier = signal.signal(signal.SIGALRM, fail)
    signal.alarm(120)
    yield
    signal.alarm(0)
    signal.signal(signal.SIGALRM, earlier)


def draw_tree(root, seed):
    """Write a mixed tree. Return the names of the files that hold sound, and of those with text."""
    rng, files = random.Random(seed), {}
    choices = rng.sample(SOUND, rng.randint(1, 6)) + TEXT + HARMLESS
    for number in range(rng.choice([3, 10, 80])):
        folder = rng.choice(FOLDERS)
        files |= {folder + k.replace("@", f"f{number}"): x for k, x in rng.choice(choices).items()}
    files |= rng.choice([{"first.wav": WAV}, {"first.tar": tar({"u.wav": WAV})}])
    if rng.random() < 0.25:
        files |= {"wav.scp": f"r {root}/a/listed.wav\n", "text": "r one\n", "a/listed.wav": WAV}
    write_files(root, files)
    os.mkfifo(root / rng.choice(["pipe", "pipe.wav", "metadata.jsonl", "cuts.jsonl", "p.tar"]))
    harmless = [x for group in HARMLESS for x in group.values()] + ["{}"]
    sound = {k for k, x in files.items() if isinstance(x, bytes) and x not in harmless}
    sound = {name for name in sound if ".jsonl" not in name}
    return sound, {k for k, x in files.items() if x not in harmless} - sound


def is_named(name, warnings):
    """Say whether the warnings give this name, or a pattern that matches it."""
    parts = [x for line in warnings for x in re.split(r": |, | \(| and |\)|\. ", line)]
    patterns = (glob_translate(x) for x in parts if "**" in x)
    return name in parts or any(re.match(x, name) for x in patterns)


@pytest.mark.parametrize("seed", range(40))
def test_no_file_of_a_mixed_tree_is_outside_the_ledger(tmp_path, seed):
    sound, text = draw_tree(tmp_path, seed)
    inputs = find_inputs([str(tmp_path)])
    entries = inputs.ledger.list_entries()
    on_disk = [str(x) for x in tmp_path.rglob("*") if not x.is_dir()]
    assert sorted(x.url for x in entries if ".tar#" not in x.url) == sorted(on_disk)

    uses = {x.url: x.use for x in entries}
    opened = {url for item in inputs.items for url in item.files}
    assert {url for url, use in uses.items() if use is Use.AUDIO} == opened
    assert {url for url, use in uses.items() if use is Use.MANIFEST} <= set(inputs.opened)
    assert inputs.passed_over == list(uses.values()).count(Use.LEFT_OUT)
    for name in sound | text:
        if uses[f"{tmp_path}/{name}"] is Use.LEFT_OUT:
            assert is_named(name, inputs.notes), name


@pytest.mark.parametrize("seed", range(20))
def test_a_copy_of_a_mixed_tree_names_all_the_sound_that_it_does_not_dry(tmp_path, seed):
    sound, text = draw_tree(tmp_path, seed)
    write_files(tmp_path, {"u.wav": WAV, "misnamed.txt": WAV})
    copy = FolderCopy.of([str(tmp_path)], f"{tmp_path}/out")
    dried = {item.copy_as for item in copy.inputs.stream()}
    warnings = LedgerReport(copy.inputs.ledger).format_warnings()
    assert "copied undried" in warnings[0]
    for name in (sound | {"misnamed.txt"}) - dried:
        assert is_named(name, warnings[:1] if name in copy.others else warnings[1:]), name
    assert not [name for name in text if is_named(name, warnings[:1])]


def test_the_summary_counts_by_kind_and_a_dry_run_lists_every_file(tmp_path):
    files = {"wavs/a.wav": WAV, "list.csv": "path\nwavs/a.wav\n", "cover.png": b"", "b.xyz": WAV}
    folder = write_files(tmp_path / "in", files | {"README.md": "Hi", ".DS_Store": b"\0"})
    listed = run_passthrough(folder, tmp_path / "out", "--dry-run")
    assert f"read as audio: {folder}/wavs/a.wav\n" in listed
    assert f"left out: {folder}/cover.png (picture)\n" in listed and listed.count("left out: ") == 5
    for options in (["--dry-run"], ["--plan-only"], []):
        printed = run_passthrough(folder, tmp_path / "out", *options)
        assert "as not audio: 4 (1 manifest or text file, 1 picture, 1 script or" in printed
        assert "could hold audio: 1 (1 file of unknown kind)" in printed
        assert re.findall(r"were not read: (\S+)\. ", printed) == ["b.xyz", "list.csv"]


def test_a_manifest_is_named_among_a_transcript_for_each_file(tmp_path):
    files = {f"s{i % 30}/{i}.json": "{}" for i in range(100)} | {"a.wav": WAV}
    files |= {"s7/train.json": lines({"text": "one"})}
    [note] = find_inputs([str(write_files(tmp_path, files))]).notes
    assert "not read: **/*.json (101 files, such as s7/train.json and " in note


def test_audio_that_a_manifest_names_through_a_link_counts_as_read(tmp_path):
    files = {"wav.scp": f"r {tmp_path}/real/a.wav\n", "a.wav": WAV, "b.wav": WAV}
    (tmp_path / "link").symlink_to(write_files(tmp_path / "real", files))
    assert "audio files were not read: b.wav." in find_inputs([str(tmp_path / "link")]).notes[-1]


def test_a_file_that_another_argument_reads_is_not_left_out(tmp_path):
    write_files(tmp_path, {"a.wav": WAV, "list.csv": "path\na.wav\n"})
    assert find_inputs([str(tmp_path)]).passed_over == 1
    assert find_inputs([str(tmp_path), str(tmp_path / "list.csv")]).passed_over == 0


@pytest.mark.parametrize(
    "files",
    [
        {"metadata.csv": "a|one|one\n", "wavs/a.wav": WAV},
        {"metadata.jsonl": lines({"file_name": "a.wav"}), "a.wav": WAV},
        {"dev.tsv": "client_id\tpath\tsentence\ns\ta.mp3\tone\n", "clips/a.mp3": WAV},
        {"1-2.trans.txt": "1-2-3 A\n", "1-2-3.flac": WAV},
        {"a.wav": WAV, "a.srt": SRT},
        {"a.tar": tar({"u.wav": WAV, "u.txt": b"one", "u.json": b'{"n": 1}'})},
        {"a.parquet": table({"audio": cells(1)})},
        None,
    ],
    ids=lambda files: next(iter(files or ["kaldi"])),
)
def test_a_corpus_that_is_read_whole_has_nothing_left_out(tmp_path, files):
    folder = write_files(tmp_path, files) if files else kaldi(tmp_path)
    inputs = find_inputs([str(folder)])
    assert inputs.passed_over == 0 and not [x for x in inputs.notes if x.startswith("Warning")]


def test_an_archives_unread_members_are_counted_and_named(tmp_path):
    members = {f"{i}.npy": b"x" for i in range(50)} | {"u.wav": WAV, "list.csv": b"path\n"}
    inputs = find_inputs([str(write_files(tmp_path, {"a.tar": tar(members)}) / "a.tar")])
    assert inputs.passed_over == 51 and len(inputs.ledger.list_entries()) < 25
    assert "a.tar#**/*.npy (50 files" in inputs.notes[-2] and "a.tar#list.csv" in inputs.notes[-1]


def test_what_was_added_to_a_dataset_is_named_when_that_is_the_input(tmp_path):
    dry(tmp_path / "out", write_files(tmp_path / "in", {"a.wav": WAV}))
    inputs = find_inputs([str(write_files(tmp_path / "out", {"more/b.wav": WAV}))])
    assert inputs.passed_over == 1 and "not read: more/b.wav" in inputs.notes[-1]


def test_a_copy_names_the_sound_that_it_copies_or_leaves(tmp_path):
    files = dict.fromkeys(["a.wav", ".old/b.wav", "c.take", "run/d.wav"], WAV)
    folder = write_files(tmp_path / "in", files | {"run/_run.json": "{}", "utt2spk": "a zoë\n"})
    os.mkfifo(folder / "e.wav")
    printed = run_passthrough(folder, tmp_path / "out", "--format", "same")
    assert "copied undried: .old/b.wav, c.take\n" in printed
    assert "run/d.wav" in printed and "pipes or devices were not read: e.wav" in printed
    copied = {x.name for x in (tmp_path / "out/audio").rglob("*") if x.is_file()}
    assert copied == {"a.wav", "b.wav", "c.take", "utt2spk"}


def test_a_named_pipe_that_is_named_as_audio_fails_alone(tmp_path):
    write_files(tmp_path, {"a.wav": WAV, "list.csv": "path,start\na.wav,\nb.wav,0\n"})
    for name in ("b.wav", "c.wav"):
        os.mkfifo(tmp_path / name)
    rows, _ = dry(tmp_path / "out", tmp_path / "list.csv", tmp_path / "c.wav", status=1)
    failures = read_rows_by_id(tmp_path / "out", "failures")
    assert list(rows) == ["a"] and list(failures) == ["b", "c"]
    assert all("named pipe" in x["reason"] for x in failures.values())


@pytest.mark.parametrize("name", ["a.csv", "a.xlsx", "a.tar", "a.parquet", "a.srt", "wav.scp"])
def test_a_named_pipe_that_would_list_the_inputs_is_refused(tmp_path, name):
    os.mkfifo(tmp_path / name)
    with pytest.raises(InputError, match=f"{name}.*named pipe"):
        find_inputs([str(tmp_path / name)])
