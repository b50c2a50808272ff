import shutil
from unittest import mock

import pytest

from tests.support import ROOT, run_cli_without_beam
from transforms import storage
from transforms.chain import Chain
from transforms.output.staged_output import STAGING_FOLDER

STORED = ROOT / "tests" / "stored"


@pytest.mark.parametrize(
    ("version", "counts", "status"),
    [("v1", "1 done, 1 failed, 0 left", 0), ("v2", "2 done, 2 failed, 1 left", 1)],
)
def test_datasets_of_released_versions_are_counted_and_not_changed(version, counts, status):
    dataset = STORED / version / "dataset"
    before = {path: path.stat().st_mtime_ns for path in dataset.rglob("*")}
    assert counts in run_cli_without_beam("status", dataset, status=status)
    assert before == {path: path.stat().st_mtime_ns for path in dataset.rglob("*")}


def test_a_dataset_without_its_work_folder_is_counted_from_its_tables(tmp_path):
    out = shutil.copytree(STORED / "v1" / "dataset", tmp_path / "out")
    expected = run_cli_without_beam("status", out)
    shutil.rmtree(out / "_work")
    assert run_cli_without_beam("status", out) == expected


@pytest.mark.parametrize(
    ("container", "deleted", "left"),
    [("parquet", "audio/0000002*", 1), ("parquet", "audio/*", 6), ("wav", "audio/u04.wav", 1)],
)
def test_deleted_output_is_left_to_do(job, tmp_path, container, deleted, left):
    run_cli_without_beam(*job, "--format", container)
    out = tmp_path / "out"
    assert "6 done, 0 failed, 0 left" in run_cli_without_beam("status", out)
    for path in list(out.glob(deleted)):
        path.unlink()
    assert f"{6 - left} done, 0 failed, {left} left" in run_cli_without_beam(
        "status", out, status=1
    )


def test_an_input_that_storage_refused_is_left(job, tmp_path):
    run_cli_without_beam(*job, "--plan-only")
    with mock.patch.object(Chain, "process", side_effect=storage.AccessRefusedError("403")):
        run_cli_without_beam("work", tmp_path / "out", status=1)
    printed = run_cli_without_beam("status", tmp_path / "out", status=1)
    assert "0 done, 0 failed, 6 left" in printed and "Refused: u00: 403" in printed
    assert "submit the array" not in printed


def test_a_job_that_stopped_before_it_had_planned_is_not_finished(job, tmp_path):
    with mock.patch("pipelines.job.make_plan", side_effect=KeyboardInterrupt):
        run_cli_without_beam(*job, status=130)
    assert "0 inputs" in run_cli_without_beam("status", tmp_path / "out", status=1)


def test_a_dataset_is_not_finished_while_a_pipeline_has_rows_staged(tmp_path):
    out = shutil.copytree(STORED / "v1" / "dataset", tmp_path / "out")
    (out / STAGING_FOLDER / "run").mkdir(parents=True)
    assert "A pipeline is still writing" in run_cli_without_beam("status", out, status=1)


def test_a_folder_that_is_no_dataset_is_refused(tmp_path):
    assert "not a kpfcp dataset" in run_cli_without_beam("status", tmp_path, status=2)
