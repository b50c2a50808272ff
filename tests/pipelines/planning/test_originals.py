"""No command changes or removes what it reads, however the input and the output are linked."""

import contextlib
import itertools
import os
import shutil
from pathlib import Path
from unittest import mock

import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from click.testing import CliRunner

from kpfcp_core.weights import load_weights
from pipelines import train_surveyor
from tests.pipelines.planning.histories import Killed, inject_fault
from tests.support import read_rows_by_id, run_cli, run_cli_without_beam
from transforms.output import ownership
from transforms.storage.dataset import Dataset

DRY = "dereverb --method observed"


@pytest.fixture(autouse=True)
def recordings(tmp_path, corpus, monkeypatch):
    """Work in a folder that has `rec/a.wav` and `rec/sub/b.wav`, and a `new.wav` to add."""
    monkeypatch.chdir(tmp_path)
    os.makedirs("rec/sub")
    for name, copy in {"u00": "rec/a.wav", "u02": "rec/sub/b.wav", "u04": "new.wav"}.items():
        shutil.copy(corpus / f"s0/{name}.wav", copy)


def run(command, status=0):
    return run_cli_without_beam(*command.split(), status=status)


def snapshot_files():
    paths = [Path(folder, name) for folder, _, names in os.walk(".") for name in names]
    return {path: (path.lstat().st_ino, path.exists() and path.read_bytes()) for path in paths}


def assert_refused(command, *named):
    """Assert that the command is refused with these words, and that no file is touched."""
    before, printed = snapshot_files(), run(command, status=2)
    assert snapshot_files() == before
    assert [text for text in named if text not in printed] == [], printed


def link(target, name):
    os.symlink(os.path.abspath(target), name)


@pytest.mark.parametrize("flags", ["", "--overwrite", "--prune", "--dry-run", "--retry-failed"])
def test_a_copy_that_is_linked_into_place_is_no_input_for_itself(flags):
    run(f"{DRY} rec -o copy --format same")
    os.rename("rec", "rec.orig")
    os.symlink("copy/audio", "rec")
    shutil.copy("new.wav", "rec/new.wav")
    assert_refused(
        f"{DRY} rec -o copy --format same {flags}", "/rec/a.wav", "/copy/audio/a.wav", "choose"
    )


LINKS = {
    "an input links into the output": lambda file: link(file, "rec/link.wav"),
    "an input is a hard link": lambda file: os.link(file, "rec/link.wav"),
    "an output links to an input": lambda file: (file.unlink(), link("rec/a.wav", file)),
    "an output is a hard link": lambda file: (file.unlink(), os.link("rec/a.wav", file)),
    "an output folder links to the input": lambda file: link("rec/sub", file.parent / "link"),
    "an input folder links into the output": lambda file: (
        shutil.copy("new.wav", file.parent),
        link(file.parent, "rec/link"),
    ),
}


@pytest.mark.parametrize("container", ["parquet", "wav", "same"])
@pytest.mark.parametrize("case", LINKS)
def test_every_link_is_refused_in_every_format(case, container):
    run(command := f"{DRY} rec -o out --format {container}")
    LINKS[case](min(path for path in Path("out/audio").iterdir() if path.is_file()))
    for flags in ("", "--overwrite"):
        assert_refused(f"{command} {flags}", "/rec/", "/out/audio/")


@pytest.mark.parametrize(
    "command",
    [
        f"{DRY} link -o out",
        f"{DRY} link/*.wav -o out",
        f"{DRY} rec/../link/new.wav -o rec/../out",
        f"{DRY} file://HERE/link -o file://HERE/out",
        f"{DRY} out/audio -o alias",
        f"{DRY} names-link.txt -o out",
        f"{DRY} link/list.txt -o out",
        f"{DRY} link/a.zip -o out",
        f"{DRY} kaldi -o out",
        f"{DRY} rec -o out --weights link/weights",
        "survey link -o out",
        "simulate link -o out",
        "simulate rec -o out --rirs link",
        "simulate rec -o out --noise link/list.txt",
        "simulate rec -o out --noise kaldi",
        "simulate rec -o out --rirs kaldi",
        "evaluate rec -o out --noise kaldi",
        "evaluate link -o out",
        "evaluate new.wav --references link -o out",
        "evaluate rec/a.wav --references link/list.txt -o out",
        "evaluate rec -o out --weights link/weights",
        "reproduce link -o out",
        "reproduce rec -o out --weights link/weights",
    ],
)
def test_every_job_guards_all_that_it_reads(command):
    run(f"{DRY} rec -o out --format wav")
    link("out", "alias")
    os.mkdir("out/_work/mine")  # --overwrite would remove it
    link("out/_work/mine", "link")
    shutil.copy("new.wav", "link")
    shutil.make_archive("link/a", "zip", "rec")
    Path("link/weights").write_bytes(load_weights().to_bytes())
    Path("link/list.txt").write_text(os.path.abspath("rec/a.wav"))
    Path("names-link.txt").write_text("rec/a.wav\nlink/new.wav")
    os.mkdir("kaldi")
    Path("kaldi/wav.scp").write_text(f"a {os.path.abspath('rec/a.wav')}\n")
    Path("link/text").write_text("a words\n")
    link("link/text", "kaldi/text")
    command = command.replace("HERE", os.getcwd())
    assert_refused(f"{command} --overwrite", "lies where the output goes")


@pytest.mark.parametrize("command", [DRY, f"{DRY} --format same", "survey"])
def test_the_output_may_not_be_the_input_by_another_name(command):
    link("rec", "alias")
    assert_refused(f"{command} alias -o rec", "/alias", "/rec is the input")


def test_a_table_of_measures_is_not_replaced_by_the_job_that_reads_it():
    run("survey rec -o out")
    link("out/survey", "link")
    assert_refused(f"{DRY} link -o out --overwrite", "/link/", "/out/survey/")


@pytest.mark.parametrize("flag", ["--prune", "--overwrite"])
def test_an_earlier_input_is_not_removed_through_a_link(flag):
    Path("list.txt").write_text("rec/a.wav\nrec/sub/b.wav\n")
    run(f"{DRY} list.txt -o out --format wav")
    Path("list.txt").write_text("new.wav\n")
    shutil.rmtree("out/audio/rec/sub")
    link("rec/sub", "out/audio/rec/sub")
    before = Path("rec/sub/b.wav").read_bytes()
    run(f"{DRY} list.txt -o out --format wav {flag}")
    assert list(read_rows_by_id("out", "index")) == ["new"]
    assert Path("rec/sub/b.wav").read_bytes() == before
    assert not Path("out/audio/rec/a.wav").exists()


def test_a_file_that_a_tables_cell_names_is_an_input_too():
    run(f"{DRY} rec -o out --format wav")
    cells = [{"bytes": Path("new.wav").read_bytes(), "path": "new.wav"}]
    cells.append({"bytes": None, "path": "out/audio/a.wav"})
    pq.write_table(pa.table({"audio": cells}), "in.parquet", row_group_size=1)
    assert_refused(f"{DRY} in.parquet -o out --overwrite", "/out/audio/a.wav lies where")


def test_a_file_that_is_only_copied_is_an_input_too():
    Path("rec/notes.txt").write_text("mine")
    run(f"{DRY} rec -o out --format same")
    os.remove("rec/notes.txt")
    link("out/audio/notes.txt", "rec/notes.txt")
    assert_refused(
        f"{DRY} rec -o out --format same --overwrite", "/rec/notes.txt", "/audio/notes.txt"
    )


@pytest.mark.parametrize("make", [link, os.link])
@pytest.mark.parametrize("files", ["new.wav -o link.wav", "link.wav -o new.wav"])
def test_one_file_is_not_written_over_itself(make, files):
    make("new.wav", "link.wav")
    assert_refused(f"{DRY} {files} --overwrite", "new.wav", "link.wav", "is the input")


def test_one_file_is_not_written_over_the_weights():
    Path("w.wav").write_bytes(load_weights().to_bytes())
    assert_refused(f"{DRY} new.wav -o w.wav --weights w.wav --overwrite", "is the input")


@pytest.mark.parametrize(
    ("weights", "data"), [("net/weights.safetensors", "rec"), ("alias", "rec"), (None, "linked")]
)
def test_training_does_not_write_over_what_it_reads(weights, data):
    pytest.importorskip("torch")
    from pipelines.jobs.train.guard import check_output

    for folder in ("net", "linked"):
        os.mkdir(folder)
    shutil.copy("new.wav", "net/weights.safetensors")
    for name in ("alias", "linked/a.wav"):
        link("net/weights.safetensors", name)
    flag = f"--weights {weights}" if weights else ""
    assert_refused(
        f"train {data} -o net {flag}", "/net/weights.safetensors", "choose another folder"
    )
    check_output("net/next", [weights], [data, None])


@pytest.mark.parametrize("make", [link, os.link])
@pytest.mark.parametrize("option", ["", "--roomy", "--valid", "--rirs", "--noise"])
def test_the_surveyor_is_not_written_over_what_it_reads(option, make):
    pytest.importorskip("torch")
    make("new.wav", "alias")
    Path("list.txt").write_text("new.wav")
    command = f"rec --valid rec --rirs rec --noise rec --hold-out a {option} list.txt -o"
    before = snapshot_files()
    for output in ("alias", "new.wav", "list.txt"):
        result = CliRunner().invoke(train_surveyor.main, [*command.split(), output])
        assert result.exit_code == 2 and "lies where the output goes" in result.output
    assert snapshot_files() == before


def test_the_surveyor_replaces_a_link_and_not_what_it_leads_to(monkeypatch):
    pytest.importorskip("torch")

    def train(corpus, recipe, folder, **_):
        folder.write("weights.safetensors", b"trained")
        return mock.Mock(run=lambda: [mock.Mock(valid_errors={"t60": 0.1})])

    monkeypatch.setattr("kpfcp_core.training.loop.Training", train)
    before = Path("new.wav").read_bytes()
    link("new.wav", "alias")
    command = "rec --valid rec --rirs rec --noise rec --hold-out sub -o alias"
    result = CliRunner().invoke(train_surveyor.main, command.split(), catch_exceptions=False)
    assert result.exit_code == 0, result.output
    assert (Path("alias").read_bytes(), Path("new.wav").read_bytes()) == (b"trained", before)


def test_a_stream_is_not_written_into_its_input():
    before = Path("new.wav").read_bytes()
    with open("new.wav", "rb") as source, open("new.wav", "r+b") as target:
        redirect = lambda: os.dup2(target.fileno(), 1)  # noqa: E731
        printed = run_cli("stream", stdin=source, preexec_fn=redirect, status=2)
    assert "same file as standard input" in printed
    assert Path("new.wav").read_bytes() == before


@pytest.mark.slow
def test_a_report_replaces_a_link_and_not_what_it_leads_to():
    run(f"{DRY} rec -o out")
    before = Path("rec/a.wav").read_bytes()
    link("rec/a.wav", "out/report.html")
    run("report out")
    assert Path("rec/a.wav").read_bytes() == before != Path("out/report.html").read_bytes()


@pytest.mark.parametrize(
    ("container", "users_file", "added"),
    [
        ("same", "new.wav", "new.wav"),
        ("same", "notes.txt", "notes.txt"),
        ("wav", "new.wav", "new.wav"),
        ("flac", "new.flac", "new.wav"),
        ("wav", "a~2.wav", "a.aiff"),
    ],
)
def test_a_users_file_in_the_output_is_never_replaced(container, users_file, added):
    run(command := f"{DRY} rec -o out --format {container}")
    Path("out/audio", users_file).write_text("mine")
    assert "2 already done" in run(command)
    shutil.copy("new.wav", f"rec/{added}")
    for flags in ("", "--overwrite"):
        assert_refused(f"{command} {flags}", f"/out/audio/{users_file} exists", "move it elsewhere")
    os.remove(f"out/audio/{users_file}")
    run(command)


def test_a_users_file_behind_a_link_in_the_output_is_never_replaced():
    run(command := f"{DRY} rec -o out --format wav")
    for folder in ("mine", "rec/more"):
        os.mkdir(folder)
        shutil.copy("new.wav", folder)
    link("mine", "out/audio/more")
    assert_refused(command, "/out/audio/more/new.wav exists")


def test_a_users_file_in_place_of_a_failed_input_stays():
    Path("rec/bad.wav").write_text("broken")
    run(command := f"{DRY} rec -o out --format same", status=1)
    Path("out/audio/bad.wav").write_text("mended by hand")
    assert "2 already done" in run(command, status=1)
    assert_refused(f"{command} --retry-failed", "/out/audio/bad.wav exists")
    os.remove("rec/bad.wav")
    run(f"{command} --overwrite")
    assert Path("out/audio/bad.wav").read_text() == "mended by hand"


@pytest.mark.parametrize("step", [9, pytest.param(1, marks=pytest.mark.slow)])
@pytest.mark.parametrize("rerun", ["--overwrite", "--prune"])
def test_a_users_file_in_place_of_a_failed_input_outlives_a_killed_overwrite(rerun, step):
    Path("rec/bad.wav").write_text("broken")
    run(command := f"{DRY} rec -o out --format wav", status=1)
    Path("out/audio/bad.wav").write_text("mended by hand")
    os.remove("rec/bad.wav")
    os.rename("out", "begun")
    for number in itertools.count(step=step):
        shutil.copytree("begun", "out")
        dataset = Dataset(os.path.abspath("out"))
        run_record = dataset.read_run()
        with inject_fault(number, Killed()) as killed, contextlib.suppress(Killed):
            ownership.clear(dataset, run_record)
        run(f"{command} {rerun}")
        assert Path("out/audio/bad.wav").read_text() == "mended by hand"
        assert list(read_rows_by_id("out", "index")) == ["a", "sub/b"] and not read_rows_by_id(
            "out", "failures"
        )
        shutil.rmtree("out")
        if not killed:
            break
    assert number > 20


def test_audio_that_a_killed_run_left_is_its_own():
    run(command := f"{DRY} rec -o out --format wav")
    for folder in ("out/index", "out/_work/done"):
        shutil.rmtree(folder)
    assert "2 done" in run(command)


def test_harmless_neighbours_and_links_still_work():
    link("rec", "alias")
    os.link("rec/a.wav", "a-backup.wav")
    link("new.wav", "rec/link.wav")
    for flags in ("", "", "--overwrite"):
        run(f"{DRY} alias -o rec/dry --format wav {flags}")  # the output inside the input
        assert list(read_rows_by_id("rec/dry", "index")) == ["a", "link", "sub/b"]
    shutil.copytree("rec/sub", "out/survey")
    for flags in ("", "--overwrite"):
        run(f"{DRY} out/survey -o out {flags}")  # the input inside the output
    link("rec/dry/audio", "dried")
    assert "3 done" in run(f"{DRY} dried -o twice")
    assert "3 done" in run(f"{DRY} twice -o thrice")
