"""A task runs a user's Python only if its command line names it, and never from the dataset."""

import functools
import json
import os
import sys
from pathlib import Path
from unittest import mock

import pyarrow as pa
import pytest

from kpfcp_core.errors import InputError
from kpfcp_core.metrics.scorer import Column, Need
from kpfcp_core.user_models.onnx_model import OnnxModel
from pipelines.planning import chain_json
from pipelines.planning.planned_code import list_code_names
from tests.support import ROOT, read_rows, run_cli_without_beam
from tests.user_modules import forget_modules, write_module
from transforms import storage

SOURCE = """
def halve(audio, sample_rate):
    return audio / 2  # a telltale remark
def ratio(before, after, sample_rate):
    return {"ratio": abs(after).max() / abs(before).max()}
"""
SMALL_WEIGHTS = ROOT / "tests/stored/v1/weights.safetensors"
USES = {
    "--method": ("python:mine:halve+max_attenuation=3", []),
    "--estimator": ("python:mine:halve", ["--method", "fcp"]),
    "--scorer": ("python:mine:ratio", ["--method", "observed"]),
}


@pytest.fixture
def plan(user_folder, corpus, tmp_path, monkeypatch):
    """Return a function that plans in the user's folder, and then starts afresh in another."""
    write_module("mine", SOURCE)

    def plan(flag="--method", out=tmp_path / "out"):
        name, others = USES[flag]
        job = ["dereverb", corpus / "s0/u00.wav", flag, name, *others, "--weights", SMALL_WEIGHTS]
        run_cli_without_beam(*job, "-o", tmp_path / "plain")
        printed = run_cli_without_beam(*job, "-o", out, "--plan-only")
        assert f"--allow {name.partition('+')[0]}" in printed
        forget_modules(user_folder)
        sys.path.remove(str(user_folder))
        (tmp_path / "elsewhere").mkdir()
        monkeypatch.chdir(tmp_path / "elsewhere")
        return out

    return plan


def work_with_warm_up(out, status):
    """Run a task that, like a real worker, loads its models before its first shard."""

    def warm_up_and_run(executor, chain, plan):
        for step in chain.steps:
            step.warm_up()
        for shard in plan.pending:
            chain.run(shard)

    with mock.patch("pipelines.jobs.work.run_shards", warm_up_and_run):
        return run_cli_without_beam("work", out, "--allow", "python:mine:halve", status=status)


@pytest.mark.parametrize(
    "flag", ["--method", "--estimator", pytest.param("--scorer", marks=pytest.mark.slow)]
)
def test_the_code_runs_only_once_it_is_named(plan, flag, tmp_path):
    out = plan(flag)
    run_cli_without_beam("status", out, status=1)
    for named in ([], [flag, "python:mine:other"]):
        assert "would run python:mine:" in run_cli_without_beam("work", out, *named, status=2)
    assert "mine" not in sys.modules
    assert not any(b"telltale" in path.read_bytes() for path in out.rglob("*") if path.is_file())

    run_cli_without_beam("work", out, flag, USES[flag][0])
    table = "quality" if flag == "--scorer" else "audio"
    assert read_rows(out, table) == read_rows(tmp_path / "plain", table)


def test_code_that_has_changed_stops_the_task(plan, user_folder):
    out = plan()
    (user_folder / "mine.py").write_text(SOURCE.replace("/ 2", "/ 40"))
    assert "other code or weights" in work_with_warm_up(out, status=2)


@pytest.mark.parametrize("case", ["in the dataset", "another user's", "emptied"])
def test_a_task_looks_in_its_own_folder_if_the_planning_folder_will_not_do(
    plan, user_folder, case, monkeypatch
):
    out = plan(out=user_folder) if case == "in the dataset" else plan()
    if case == "another user's":
        monkeypatch.setattr(os, "getuid", lambda: user_folder.stat().st_uid + 1)
    if case == "emptied":
        (user_folder / "mine.py").unlink()
    assert "No module named 'mine'" in work_with_warm_up(out, status=2)
    write_module("mine", SOURCE)
    try:
        assert "1 done" in work_with_warm_up(out, status=0)
    finally:
        forget_modules(Path.cwd())


def test_an_installed_method_need_not_be_named(user_folder, corpus, tmp_path, monkeypatch):
    write_module("mine", SOURCE)
    (metadata := user_folder / "mine-1.dist-info").mkdir()
    (metadata / "METADATA").write_text("Name: mine\nVersion: 1\n")
    (metadata / "entry_points.txt").write_text("[kpfcp.methods]\nhalver = mine:halve\n")
    monkeypatch.syspath_prepend(user_folder)
    job = ["dereverb", corpus / "s0/u00.wav", "-o", tmp_path / "out", "--method", "halver"]
    run_cli_without_beam(*job, "--plan-only")
    monkeypatch.chdir(tmp_path)
    assert "1 done" in run_cli_without_beam("work", "out")


def test_a_plan_cannot_put_a_models_files_outside_their_folder():
    model = OnnxModel("onnx:a", "/a", "", {"weights": b""})
    stored = json.dumps(chain_json.encode(model, files := {})).replace("weights", "../weights")
    with pytest.raises(InputError, match="outside its folder"):
        chain_json.decode(json.loads(stored), files.get, None)


def test_values_come_back_with_their_types():
    schema = pa.schema([("a", pa.list_(pa.int8()))], {"key": "value"})
    value = {(1, "\udcff"): [None, True, -float("inf"), b"\0", Need.INPUT | Need.TRANSCRIPT]}
    value |= {"column": Column("a", "A", type=int), "schema": schema}
    files = {}
    decoded = chain_json.decode(chain_json.encode(value, files), files.get, None)
    assert repr(decoded) == repr(value) and decoded["schema"].equals(schema, check_metadata=True)


@pytest.mark.parametrize(
    "value", [lambda: 0, {1}, functools.partial(print), Column("a", "").format]
)
def test_what_cannot_come_back_is_not_stored(value):
    with pytest.raises(TypeError, match="a plan cannot hold"):
        chain_json.encode(value, {})


@pytest.mark.parametrize(
    "stored",
    [
        {"function": "os:getcwd"},
        {"function": "kpfcp_core.metrics.reference:import_module"},
        {"function": f"{storage.remove.__module__}:remove"},
        {"class": "transforms.storage.files:read", "fields": {"url": "a"}},
        {"enum": "transforms.storage.files:read", "value": "a"},
        {"class": "mine:Model", "fields": {}},
    ],
)
def test_a_plan_names_nothing_but_our_records_and_scorers(stored):
    with pytest.raises(TypeError, match="a plan cannot hold"):
        chain_json.decode(stored, None, None)


def test_the_names_in_a_plan_are_listed_without_importing_them():
    settings = {"methods": ["wpe", "python:a:f"], "x": {"python:b:g": 1, "y": "python:a:f"}}
    assert list_code_names(chain_json.encode(settings, {})) == ["python:a:f", "python:b:g"]
