"""Tests `dereverb`, `export` and `stream` from the command line."""

import os
import shutil
import subprocess
import sys

import duckdb
import numpy as np
import pandas as pd
import pytest
import soundfile as sf

from kpfcp_core import Dereverberator, FilterSettings, dereverberate
from kpfcp_core.weights import Weights, load_weights
from pipelines import cli
from tests.support import (
    COMMAND,
    RATE,
    decode_cell,
    read_rows_by_id,
    read_run_file,
    run_cli,
    run_cli_without_beam,
)


def test_the_dataset_holds_the_librarys_result(corpus, local_run):
    table = read_rows_by_id(local_run)
    assert len(table) == 12
    for name, row in table.items():
        wanted = dereverberate(sf.read(corpus / f"{name}.wav")[0], RATE)
        assert np.abs(decode_cell(row["audio"]) - wanted).max() <= 2**-16
        assert (row["method"], row["sample_rate"], row["channels"], row["duration_s"]) == (
            "refined",
            RATE,
            1,
            1,
        )
    run = read_run_file(local_run)
    assert (run["format_version"], run["weights_sha256"]) == (3, load_weights().digest)


def test_other_tools_read_it(local_run, tmp_path, monkeypatch):
    assert len(pd.read_parquet(local_run / "audio")) == 12
    assert duckdb.sql(f"select count(*) from '{local_run}/failures/*.parquet'").fetchall() == [(0,)]
    monkeypatch.setenv("HF_HUB_OFFLINE", "1")
    import datasets

    loaded = datasets.Dataset.from_parquet(
        str(local_run / "audio/*.parquet"), cache_dir=str(tmp_path)
    )
    assert isinstance(loaded.features["audio"], datasets.Audio)
    assert len(loaded) == 12


def test_a_bad_file_is_a_row_and_the_run_is_quiet_even_beside_a_users_modules(tmp_path, corpus):
    shutil.copytree(corpus / "s0", tmp_path / "in")
    (tmp_path / "in" / "bad.wav").write_text("not a sound")
    for name in ("transforms", "schemas", "pipelines"):
        (tmp_path / f"{name}.py").write_text("raise SystemExit('the wrong module')")
    printed = run_cli("dereverb", "in", "-o", "out", "--workers", 1, status=1, cwd=tmp_path)
    assert printed.startswith("7 inputs: 6 done, 1 failed")
    assert len([line for line in printed.splitlines() if "sounds better" not in line]) == 3
    assert printed.count("sounds better") == 1
    assert read_rows_by_id(tmp_path / "out", "failures")["bad"]["stage"] == "load"


def test_settings_and_weights_reach_the_workers(tmp_path, corpus):
    tensors = load_weights().gtcrn
    weights = Weights(tensors | {"up.1.norm.bias": tensors["up.1.norm.bias"] + 0.1})
    (tmp_path / "w").write_bytes(weights.to_bytes())
    flags = "--k1 5 --k2 4 --order 2 --forgetting 0.99,0.9 --weight-floor 0.1 --initial-inverse 10"
    run_cli_without_beam(
        "dereverb",
        corpus / "s0/u04.wav",
        "-o",
        tmp_path / "o",
        "--weights",
        tmp_path / "w",
        *flags.split(),
    )
    settings = FilterSettings(5, 4, 2, (0.99, 0.9), 0.1, 10)
    wanted = dereverberate(
        sf.read(corpus / "s0/u04.wav")[0], RATE, weights=weights, settings=settings
    )
    assert (
        np.abs(decode_cell(read_rows_by_id(tmp_path / "o")["u04"]["audio"]) - wanted).max()
        <= 2**-16
    )


@pytest.mark.parametrize("container", ["wav", "flac"])
def test_export(local_run, tmp_path, container):
    for _ in range(2):
        run_cli_without_beam("export", local_run, "-o", tmp_path, "--format", container)
    for name, row in read_rows_by_id(local_run).items():
        assert np.array_equal(
            sf.read(tmp_path / f"{name}.{container}")[0], decode_cell(row["audio"])
        )
    (users_file := tmp_path / f"s0/u00.{container}").write_text("mine")
    assert "--overwrite" in run_cli_without_beam(
        "export", local_run, "-o", tmp_path, "--format", container, status=2
    )
    assert users_file.read_text() == "mine"


def test_one_file_needs_neither_beam_nor_torch(tmp_path, corpus, local_run):
    source, target = corpus / "s0/u00.wav", tmp_path / "dry.wav"
    printed = run_cli(
        "dereverb", source, "-o", target, env=os.environ | {"PYTHONPROFILEIMPORTTIME": "1"}
    )
    assert "soundfile" in printed
    assert not {"apache_beam", "torch", "scipy"} & set(printed.split())
    assert np.array_equal(
        sf.read(target)[0], decode_cell(read_rows_by_id(local_run)["s0/u00"]["audio"])
    )
    assert os.listdir(tmp_path) == ["dry.wav"]

    # A file that kpfcp wrote may be replaced.
    run_cli_without_beam("dereverb", source, "-o", target, "--method", "gtcrn")
    assert "is the input" in run_cli_without_beam("dereverb", target, "-o", target, status=2)
    shutil.copy(source, target)
    assert "--overwrite" in run_cli_without_beam("dereverb", source, "-o", target, status=2)
    target.write_text("junk")
    assert "not audio" in run_cli_without_beam(
        "dereverb", target, "-o", tmp_path / "b.flac", status=1
    )
    assert os.listdir(tmp_path) == ["dry.wav"]


def test_a_new_command_is_one_module(tmp_path, monkeypatch):
    (tmp_path / "toy.py").write_text("import click\ncommand = click.Command('toy')")
    monkeypatch.setattr(cli, "__path__", [*cli.__path__, str(tmp_path)])
    assert {command.name for command in cli._find_commands()} == {*cli.main.commands, "toy"}


def test_help_imports_nothing_heavy():
    code = "import sys, pipelines.cli; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert not {"numpy", "pyarrow", "rich", "fsspec"} & set(loaded)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--wrokers", "2"], "No such option"),
        (["--method", "best"], "unknown method"),
        (["--weights", "absent"], "absent"),
        (["--forgetting", "2"], "forgetting"),
        (["--backend", "native", "--device", "cuda"], "needs the back end torch"),
        (["absent.wav"], "no such file or folder: absent.wav"),
        (["absent/*.wav"], "nothing matches"),
    ],
)
def test_wrong_usage_writes_nothing(tmp_path, corpus, arguments, message):
    assert message in run_cli_without_beam(
        "dereverb", corpus, "-o", tmp_path / "out", *arguments, status=2
    )
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize(("rate", "channels"), [(RATE, 1), (44_100, 2)])
def test_stream_answers_before_its_input_ends(mixture, rate, channels):
    pcm = np.rint(mixture[:24_000] * 32768).astype("<i2")
    command = [*COMMAND, "stream", "--rate", str(rate), "--channels", str(channels)]
    pipes = dict.fromkeys(["stdin", "stdout", "stderr"], subprocess.PIPE)
    with subprocess.Popen(command, **pipes) as process:
        process.stdin.write(pcm.tobytes()[:-3])
        process.stdin.flush()
        due = len(pcm) // channels - 2 - Dereverberator(rate).latency
        early = process.stdout.read(2 * channels * due)
        process.stdin.write(pcm.tobytes()[-3:])
        process.stdin.close()
        got = np.frombuffer(early + process.stdout.read(), "<i2")
        assert process.stderr.read() == b""
    assert process.returncode == 0
    assert np.abs(got - 32768 * dereverberate(pcm.reshape(-1, channels), rate).ravel()).max() < 0.6


def test_stream_refuses_an_offline_method():
    assert "cannot stream" in run_cli_without_beam("stream", "--method", "wpe", status=2)
