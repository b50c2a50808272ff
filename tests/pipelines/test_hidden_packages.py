"""A user's own `schemas`, `transforms` or `pipelines` comes before ours on the import path."""

import os
import pickle
import shutil
import subprocess
import sys

import pytest

from kpfcp_core.launcher import PACKAGES
from tests.support import (
    ROOT,
    TINY_RECIPE,
    env_with_hook,
    make_open_hook,
    read_audio_bytes,
    read_rows_by_id,
)
from tests.user_packages import run_console_script, write_user_packages
from transforms.dofns import ShardFn

FORMS = ["package", "module"]
IMPORT_ALL = "import schemas.records, transforms.stages, pipelines.job_options, my_model"


def run_python(*arguments, **options):
    command = [sys.executable, *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, timeout=120, **options)


@pytest.mark.parametrize("form", ["package", pytest.param("module", marks=pytest.mark.slow)])
def test_a_job_runs_with_all_three_names_taken(tmp_path, corpus, local_run, form):
    env = write_user_packages(tmp_path, form)
    run_console_script("dereverb", corpus, "-o", "out", "--workers", 1, env=env, cwd=tmp_path)
    assert read_audio_bytes(tmp_path / "out") == read_audio_bytes(local_run)


@pytest.mark.slow
def test_workers_that_are_not_forks_and_crash_isolation_find_our_packages(tmp_path, corpus):
    hook = make_open_hook("u04.wav", "os.kill(os.getpid(), 11)")
    hook += "import threading; threading.active_count = lambda: 2\n"
    env = write_user_packages(tmp_path, "package", env=env_with_hook(tmp_path, hook))
    arguments = ["dereverb", corpus / "s0/u02.wav", corpus / "s0/u04.wav", "-o", "out"]
    run_console_script(*arguments, "--workers", 1, env=env, cwd=tmp_path, status=1)
    assert list(read_rows_by_id(tmp_path / "out")) == ["u02"]
    assert "crashed its worker" in read_rows_by_id(tmp_path / "out", "failures")["u04"]["reason"]


@pytest.mark.slow
def test_training_workers_find_our_packages(tmp_path, corpus):
    env = write_user_packages(tmp_path, "module")
    arguments = ["train", corpus, "-o", "run", *TINY_RECIPE, "--steps", 1, "--workers", 2]
    run_console_script(*arguments, env=env, cwd=tmp_path)
    assert (tmp_path / "run/checkpoint.safetensors").exists()


@pytest.mark.parametrize("form", FORMS)
def test_every_kind_of_child_process_finds_ours_and_the_users_other_modules(tmp_path, form):
    env = write_user_packages(tmp_path, form)
    (tmp_path / "my_model.py").touch()
    code = f"""
import multiprocessing, subprocess, sys
from kpfcp_core.launcher import prefer_our_packages
prefer_our_packages()
{IMPORT_ALL}
subprocess.run([sys.executable, "-P", "-c", {IMPORT_ALL!r}], check=True)
subprocess.run([sys.executable, "-P", "-m", "pipelines", "--version"], check=True)
with multiprocessing.get_context("spawn").Pool(1) as pool:
    pool.apply(exec, [{IMPORT_ALL!r}])
"""
    result = run_python("-c", code, env=env, cwd=tmp_path)
    assert result.returncode == 0, result.stderr


def test_the_rest_of_site_packages_stays_behind_the_users_modules(tmp_path):
    """A wheel puts our packages in a folder with every other library."""
    site = tmp_path / "site"
    for package in ("kpfcp_core", *PACKAGES):
        skipped = shutil.ignore_patterns("*.safetensors", "*.so", "*.flac", "__pycache__")
        shutil.copytree(ROOT / package, site / package, ignore=skipped)
    (site / "my_model.py").write_text("raise SystemExit('the installed one')")
    write_user_packages(tmp_path / "user", "package")
    (tmp_path / "user/my_model.py").touch()
    code = "from kpfcp_core import launcher; launcher.prefer_our_packages();"
    code += f"{IMPORT_ALL}; print(schemas.records.__file__)"
    env = os.environ | {"PYTHONPATH": f"{tmp_path / 'user'}{os.pathsep}{site}"}
    result = run_python("-P", "-c", code, env=env)
    assert result.stdout == f"{site}/schemas/records.py\n", result.stderr


@pytest.mark.parametrize("imported_first", [False, True])
def test_a_clusters_worker_finds_ours_when_it_unpickles_the_dofn(tmp_path, imported_first):
    env = write_user_packages(tmp_path, "package")
    (tmp_path / "dofn").write_bytes(pickle.dumps(ShardFn(None, ["file"])))
    code = "import pickle; print(pickle.load(open('dofn', 'rb')))"
    result = run_python("-c", "import schemas;" * imported_first + code, env=env, cwd=tmp_path)
    if imported_first:
        assert f"{tmp_path}/schemas hides kpfcp's package `schemas`" in result.stderr
    else:
        assert "ShardFn" in result.stdout, result.stderr


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize(
    ("name", "code"),
    [
        ("schemas", "from transforms import Dereverberate"),
        ("schemas", "import pipelines.cli"),
        ("transforms", "import pipelines.cli"),
    ],
)
def test_a_hidden_import_says_which_folder_hides_ours(tmp_path, form, name, code):
    env = write_user_packages(tmp_path, form, [name])
    error = run_python("-P", "-c", code, env=env).stderr.splitlines()[-1]
    assert error.startswith(f"ImportError: {tmp_path / name}")
    assert f"hides kpfcp's package `{name}`. Rename it, or take {tmp_path} off" in error
    assert "`kpfcp_core` in a DoFn" in error


def test_python_m_pipelines_works_beside_the_other_two_names(tmp_path, corpus):
    env = write_user_packages(tmp_path, "module", ["schemas", "transforms"])
    arguments = ["dereverb", corpus / "s0/u00.wav", "-o", "dry.wav", "--method", "observed"]
    result = run_python("-m", "pipelines", *arguments, env=env, cwd=tmp_path)
    assert (tmp_path / "dry.wav").exists(), result.stderr


def test_a_users_pipelines_and_a_data_folder_do_not_stop_the_transforms(tmp_path):
    env = write_user_packages(tmp_path, "package", ["pipelines"])
    (tmp_path / "schemas").mkdir()
    result = run_python("-c", "import transforms.utterance", env=env, cwd=tmp_path)
    assert result.returncode == 0, result.stderr
