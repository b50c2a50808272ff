import os

import pytest

from kpfcp_core import cores
from pipelines.executors.local import LocalExecutor
from pipelines.job_options import JobOptions

V1 = "3:cpuset:/other\n2:cpu,cpuacct:/docker/abc\n0::/"
V1_PERIOD = {"cpu,cpuacct/cpu.cfs_period_us": "100000\n"}


@pytest.fixture
def machine(tmp_path, monkeypatch):
    """Return a function that gives a machine of 16 cores these cgroups."""
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(16), raising=False)
    monkeypatch.setattr(cores, "_OWN_CGROUPS", tmp_path / "own")
    monkeypatch.setattr(cores, "_CGROUP_ROOT", tmp_path)
    monkeypatch.delenv("SLURM_CPUS_PER_TASK", raising=False)

    def write(files):
        for name, text in files.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(text)

    return write


@pytest.mark.parametrize(
    ("files", "expected"),
    [
        ({}, 16),
        ({"own": "0::/", "cpu.max": "max 100000\n"}, 16),
        ({"own": "0::/", "cpu.max": "250000 100000\n"}, 3),
        ({"own": "0::/", "cpu.max": "10000 100000\n"}, 1),
        ({"own": "0::/", "cpu.max": "6400000 100000\n"}, 16),
        ({"own": "0::/a/b", "a/b/cpu.max": "80000 10000", "a/cpu.max": "40000 10000"}, 4),
        ({"own": V1, "cpu,cpuacct/cpu.cfs_quota_us": "200000\n"} | V1_PERIOD, 2),
        ({"own": V1, "cpu,cpuacct/cpu.cfs_quota_us": "-1\n"} | V1_PERIOD, 16),
    ],
)
def test_workers_follow_the_lowest_quota(machine, files, expected):
    machine(files)
    assert LocalExecutor(JobOptions("out")).count_local_workers() == expected


@pytest.mark.parametrize(("value", "expected"), [("3", 3), ("64", 8), ("0", 8), ("many", 8)])
def test_workers_follow_slurm_unless_a_number_is_given(machine, monkeypatch, value, expected):
    machine({"own": "0::/", "cpu.max": "800000 100000"})
    monkeypatch.setenv("SLURM_CPUS_PER_TASK", value)
    assert LocalExecutor(JobOptions("out")).count_local_workers() == expected
    assert LocalExecutor(JobOptions("out", workers=20)).count_local_workers() == 20
