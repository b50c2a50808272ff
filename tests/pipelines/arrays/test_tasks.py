"""How tasks share a plan, and what they do when it or the dataset changes under them."""

import contextlib
import json
import shutil
from concurrent.futures import ThreadPoolExecutor
from unittest import mock

import pytest

from kpfcp_core.errors import InputError
from pipelines.array_task import ArrayTask
from tests.support import (
    ROOT,
    list_markers,
    read_rows_by_id,
    run_cli,
    run_cli_without_beam,
)
from transforms.chain import Chain
from transforms.storage.dataset import Dataset


@pytest.fixture
def out(job, tmp_path):
    """Return a dataset of six shards, which is only planned."""
    assert "6 inputs: 6 to do, in 6 shards" in run_cli_without_beam(*job, "--plan-only")
    return tmp_path / "out"


@contextlib.contextmanager
def during_first_item(action):
    """Call `action` once, when a worker has done its first item and has published nothing."""
    process, pending = Chain.process, [action]

    def process_and_act(chain, item):
        result = process(chain, item)
        if pending:
            with ThreadPoolExecutor() as pool:  # a thread cannot run one shard within another
                pool.submit(pending.pop()).result()
        return result

    with mock.patch.object(Chain, "process", process_and_act):
        yield
    assert not pending


def set_array(monkeypatch, *values):
    for name, value in zip(("ID", "MIN", "MAX", "COUNT"), values, strict=False):
        monkeypatch.setenv(f"SLURM_ARRAY_TASK_{name}", str(value))


@pytest.mark.parametrize(("values", "task"), [((0, 0, 3, 4), (0, 4)), ((4, 1, 4, 4), (3, 4))])
def test_an_array_starts_at_0_or_1(monkeypatch, values, task):
    set_array(monkeypatch, *values)
    assert ArrayTask.from_environment() == task


@pytest.mark.parametrize("values", [(0, 0, 6, 3), (5, 5, 7, 3), (3, 3, 3, 1), (1,), (9, 0, 3, 4)])
def test_any_other_array_is_refused(monkeypatch, values):
    set_array(monkeypatch, *values)
    with pytest.raises(InputError, match="--task I/N"):
        ArrayTask.from_environment()


@pytest.mark.parametrize("text", ["4/4", "-1/4", "0/0", "2", "a/b", "", "1/2/3"])
def test_a_task_that_cannot_be_is_refused(text):
    assert "from 0 to N - 1" in run_cli_without_beam("work", "out", f"--task={text}", status=2)


@pytest.mark.parametrize(("total", "sizes"), [(4, [2, 2, 1, 1]), (8, [1] * 6 + [0] * 2)])
def test_tasks_in_any_order_do_each_shard_once(job, out, total, sizes, monkeypatch):
    set_array(monkeypatch, 0, 0, 6, 3)  # --task wins over an array with gaps
    for number in reversed(range(total)):
        run_cli_without_beam("status", out, status=1)
        printed = run_cli_without_beam("work", out, "--task", f"{number}/{total}")
        assert f"has {sizes[number]} of 6 shards" in printed
        assert len(list_markers(out)) == sum(sizes[number:])
    assert "6 done, 0 failed, 0 left" in run_cli_without_beam("status", out)
    card = (out / ".huggingface.yaml").read_text()
    assert "0 done, 0 failed, 6 already done" in run_cli_without_beam(*job)
    assert (out / ".huggingface.yaml").read_text() == card


def test_a_killed_task_goes_on_and_the_plain_command_finishes_the_rest(job, out):
    def interrupt_after_one_shard(chain, item):
        if list_markers(out):
            raise KeyboardInterrupt
        return process(chain, item)

    process = Chain.process
    with mock.patch.object(Chain, "process", interrupt_after_one_shard):
        run_cli_without_beam("work", out, "--task", "0/2", status=130)
    assert "2 done, 0 failed, 1 already done" in run_cli_without_beam("work", out, "--task", "0/2")
    assert "3 done, 0 failed, 3 already done" in run_cli_without_beam(*job)
    assert "outdated" in run_cli_without_beam("work", out, "--task", "1/2")


def test_two_copies_of_a_task_at_once_double_no_row(out):
    with during_first_item(lambda: run_cli_without_beam("work", out)):
        run_cli_without_beam("work", out)
    assert len(read_rows_by_id(out)) == 6
    assert "6 done, 0 failed, 0 left" in run_cli_without_beam("status", out)


def test_a_task_leaves_the_progress_reports_of_other_tasks(tmp_path):
    dataset = Dataset(str(tmp_path))
    for shard in ("mine", "theirs"):
        dataset.report_shard_done(shard)
    assert (dataset.poll_done_shards({"mine"}), dataset.poll_done_shards()) == (
        ["mine"],
        ["theirs"],
    )


@pytest.mark.parametrize("flags", [[], ["--plan-only"], ["--overwrite"]])
def test_a_job_is_refused_while_a_task_holds_the_lock(job, out, flags):
    def start_job():
        assert "another kpfcp command" in run_cli_without_beam(*job, *flags, status=2)

    with during_first_item(start_job):
        assert "6 done" in run_cli_without_beam("work", out)


def test_a_task_is_refused_while_the_plain_command_holds_the_lock(job, out):
    def start_task():
        assert "another kpfcp command" in run_cli_without_beam("work", out, status=2)

    with during_first_item(start_task):
        assert "6 done" in run_cli_without_beam(*job)


@pytest.mark.parametrize("flags", [[], ["--overwrite", "--sample-rate", 8000]])
def test_with_no_lock_a_new_plan_stops_a_task_before_it_publishes(job, out, flags):
    with (
        mock.patch("fcntl.flock", side_effect=OSError("no locks available")),
        during_first_item(lambda: run_cli_without_beam(*job, "--plan-only", *flags)),
    ):
        assert "is outdated" in run_cli_without_beam("work", out, status=1)
    assert not list_markers(out) and not (out / "audio").exists()
    run_cli_without_beam("work", out)
    rates = [row["sample_rate"] for row in read_rows_by_id(out).values()]
    assert rates == [8000 if flags else 16_000] * 6


def test_a_task_stops_after_an_overwrite(job, out):
    run_cli_without_beam(*job, "--overwrite", "--sample-rate", 8000)
    assert "has no plan" in run_cli_without_beam("work", out, status=2)


def test_a_task_stops_after_a_plain_command_that_did_not_finish(job, out):
    with mock.patch.object(Chain, "run", side_effect=KeyboardInterrupt):
        run_cli_without_beam(*job, status=130)
    assert "is outdated" in run_cli_without_beam("work", out, status=2)


def test_a_refused_command_and_a_dry_run_leave_the_plan_current(job, out):
    run_cli_without_beam(*job, "--sample-rate", 8000, status=2)
    assert "Dry run" in run_cli_without_beam(*job, "--overwrite", "--plan-only", "--dry-run")
    assert "6 done" in run_cli_without_beam("work", out)


def test_a_second_plan_has_only_what_is_new_or_retried(job, inputs, tmp_path):
    job, out = [*job, "--shard-minutes", 1, "--plan-only"], tmp_path / "out"  # in one shard
    (inputs / "bad.wav").write_text("not audio")
    run_cli_without_beam(*job)
    assert "6 done, 1 failed" in run_cli_without_beam("work", out)
    assert "7 inputs: 0 to do" in run_cli_without_beam(*job)
    assert "has 0 of 0 shards" in run_cli_without_beam("work", out)
    shutil.copy(inputs / "u00.wav", inputs / "new.wav")
    assert "8 inputs: 2 to do, in 2 shards" in run_cli_without_beam(*job, "--retry-failed")
    assert "2 inputs: 1 done, 1 failed." in run_cli_without_beam("work", out)
    assert "8 inputs: 7 done, 1 failed, 0 left" in run_cli_without_beam("status", out)


@pytest.mark.parametrize(
    ("file", "change", "message"),
    [
        ("_work/plan.json", {"package_version": "9.0"}, "another version of kpfcp"),
        ("_work/plan.json", {"source_sha256": "0" * 64}, "another version of kpfcp"),
        ("_work/plan.json", {"format_version": 2}, "needs a newer kpfcp"),
        ("_work/plan.json", {"chain": 5}, "cannot use the plan"),
        ("_work/plan.json", {"shards": {"a": {}}}, "cannot use the plan"),
        ("_run.json", {"job": "survey"}, "is outdated"),
    ],
)
def test_a_plan_that_does_not_fit_is_refused(out, file, change, message):
    (out / file).write_text(json.dumps(json.loads((out / file).read_text()) | change))
    assert message in run_cli_without_beam("work", out, status=2)


def test_damaged_weights_are_refused(out):
    max((out / "_work/plan").iterdir(), key=lambda x: x.stat().st_size).write_text("cut short")
    assert "is damaged" in run_cli_without_beam("work", out, status=2)


def test_a_plan_of_format_1_is_read_but_left_to_the_version_that_made_it():
    dataset = ROOT / "tests" / "stored" / "v1" / "planned"
    assert "made the plan" in run_cli_without_beam("work", dataset, status=2)
    assert "0 done, 0 failed, 1 left" in run_cli_without_beam("status", dataset, status=1)


def test_a_task_without_the_inputs_disk_stops_but_one_missing_file_is_a_failure(inputs, out):
    hidden = inputs.rename(inputs.with_name("hidden"))
    inputs.mkdir()
    assert "cannot reach the input" in run_cli_without_beam("work", out, status=2)
    (hidden.rename(inputs) / "u00.wav").unlink()
    assert "5 done, 1 failed" in run_cli_without_beam("work", out)


def test_what_cannot_be_planned_is_refused_and_nothing_is_written(job, inputs, tmp_path):
    one_file = ["dereverb", inputs / "u00.wav", "-o", tmp_path / "out.wav", "--plan-only"]
    assert "name a folder" in run_cli_without_beam(*one_file, status=2)
    assert "no Beam" in run_cli_without_beam(*job, "--plan-only", "--", "--runner=dask", status=2)
    assert "not a kpfcp dataset" in run_cli_without_beam("work", tmp_path / "out", status=2)
    assert list(tmp_path.iterdir()) == [inputs]


@pytest.mark.slow
def test_a_task_runs_its_workers_on_the_local_runner(out, monkeypatch):
    set_array(monkeypatch, 2, 1, 2, 2)
    assert "Task 1/2 has 3 of 6 shards" in run_cli("work", out, "--workers", 2, cwd="/")
    assert sorted(read_rows_by_id(out)) == ["u02", "u06", "u10"]
