"""Runs docs/job-arrays.md on a real Slurm. `make test-slurm` gives it a network of its own."""

import os
import shlex
import subprocess
import sys
import time
from pathlib import Path

import pytest

from tests.clusters.slurm import start_slurm
from tests.support import (
    ONE_FILE_SHARDS,
    ROOT,
    env_with_hook,
    find_code_blocks,
    make_open_hook,
    read_rows_by_id,
    run_cli_without_beam,
    wait_for,
)

pytestmark = pytest.mark.skipif(
    not (os.environ.get("KPFCP_OWN_NETWORK") and os.environ.get("KPFCP_SLURM")),
    reason="`make test-slurm` runs it",
)

PLAN, SCRIPT, AFTERWARDS, DASK_PROGRAM = (
    code for _, code in find_code_blocks(ROOT / "docs" / "job-arrays.md")
)
HANG_ONCE = (
    "if not os.path.lexists(note := os.path.basename(arguments[0]) + '.held'): "
    "os.symlink('{SLURM_ARRAY_JOB_ID}_{SLURM_ARRAY_TASK_ID}'.format(**os.environ), note); "
    "time.sleep(600)"
)
"""The first worker that opens the file hangs, and leaves a link that names its task."""


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    packages = Path(os.environ["KPFCP_SLURM"]).resolve()
    with start_slurm(packages, tmp_path_factory.mktemp("slurm")) as variables:
        yield variables


@pytest.fixture
def local_rows(login_node):
    run_cli_without_beam("dereverb", "recordings", "-o", "local", "--method", "refined-offline")
    return read_rows_by_id("local")


@pytest.fixture(autouse=True)
def login_node(cluster, corpus, tmp_path, monkeypatch):
    """Work in a folder that holds the manual's `recordings`, with Slurm's commands at hand."""
    for name, value in cluster.items():
        monkeypatch.setenv(name, value)
    monkeypatch.chdir(tmp_path)
    Path("recordings").symlink_to(corpus)


def run(*command, **options):
    return subprocess.check_output(command, text=True, timeout=300, **options)


def wait_for_the_queue():
    wait_for(lambda: time.sleep(1) or not run("squeue", "--noheader"), seconds=300)


def read_logs():
    return "".join(path.read_text() for path in sorted(Path().glob("slurm-*.out")))


def test_the_manuals_array_survives_a_requeued_and_a_cancelled_task(local_rows, tmp_path):
    submit, status, finish = (shlex.split(x, comments=True) for x in AFTERWARDS.splitlines())
    run_cli_without_beam(*shlex.split(PLAN)[1:], *ONE_FILE_SHARDS)
    Path("work.sbatch").write_text(SCRIPT)
    notes = [Path("u09.wav.held"), Path("u11.wav.held")]  # these are in two tasks' last shards
    run(*submit, env=env_with_hook(tmp_path, make_open_hook(("u09.wav", "u11.wav"), HANG_ONCE)))
    wait_for(lambda: all(map(os.path.lexists, notes)), seconds=300)

    requeued, cancelled = map(os.readlink, notes)
    run("scontrol", "requeue", requeued)
    run("scancel", cancelled)
    wait_for_the_queue()
    assert "CANCELLED" in read_logs()
    assert {"s1/u09", "s1/u11"} & read_rows_by_id("dry").keys() == {"s1/u09"}
    run_cli_without_beam(*status[1:], status=1)

    run(submit[0], "--array=1-4", "--wait", *submit[1:])
    assert "12 done, 0 failed, 0 left" in run_cli_without_beam(*status[1:])
    assert read_rows_by_id("dry") == local_rows
    assert "0 done, 0 failed, 12 already done" in run_cli_without_beam(*finish[1:])


def test_an_array_with_gaps_is_refused():
    Path("work.sbatch").write_text(SCRIPT)
    assert subprocess.run(["sbatch", "--wait", "--array=0,2", "work.sbatch"]).returncode == 2
    assert read_logs().count("has gaps: say which share is this task's with --task") == 2


def test_the_manuals_dask_program(local_rows):
    """The program is cut down to one worker, and told this network's only interface."""
    program = DASK_PROGRAM.replace("cores=8, processes=8", "cores=1, processes=1, interface='lo'")
    run(sys.executable, "-c", program.replace("jobs=4", "jobs=1"))
    assert read_rows_by_id("dry-dask") == local_rows
