"""A user's model in the jobs, on workers, and in the datasets that they write."""

import os
import sys
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
import soundfile as sf

from kpfcp_core import dereverberate
from pipelines.executors.package import build_package
from tests.onnx_models import write_gain_model
from tests.support import (
    RATE,
    decode_cell,
    read_rows,
    read_rows_by_id,
    read_run_file,
    read_staged_requirements,
    run_cli,
    run_cli_without_beam,
)
from tests.user_modules import forget_modules, write_module
from transforms.steps.dereverb import Analyse
from transforms.steps.method_set import MethodSet

HALF = "python:my.model:Half"
SOURCE = """
import os

class Half:
    def __init__(self):
        with open("loads.txt", "a") as log:
            print(os.getpid(), file=log)

    def __call__(self, audio, sample_rate):
        if len(audio) == 8001:
            raise ConnectionResetError(104, "no licence server")
        if len(audio) == 8002:
            return audio[1:]
        if len(audio) == 8003:
            os.kill(os.getpid(), 9)
        return audio / 2
"""


@pytest.fixture(autouse=True)
def audio(user_folder, mixture):
    write_module("my.model", SOURCE)
    Path("wet").mkdir()
    sf.write("wet/good.wav", mixture[:8000], RATE)
    return sf.read("wet/good.wav", dtype="float32")[0]


def test_a_fault_of_the_model_fails_only_its_row(audio):
    for name, count in [("raises", 8001), ("short", 8002)]:
        sf.write(f"wet/{name}.wav", np.resize(audio, count), RATE)
    run_cli_without_beam("dereverb", "wet", "-o", "out", "--method", HALF, status=1)
    (row,), failures = read_rows("out"), read_rows_by_id("out", "failures")
    assert row["method"] == HALF
    assert np.allclose(decode_cell(row["audio"]), audio / 2, atol=1e-4)
    assert f"{HALF} failed: ConnectionResetError" in failures["raises"]["reason"]
    assert "8001 samples for 8002" in failures["short"]["reason"]
    assert len(Path("loads.txt").read_text().split()) == 1


@pytest.mark.parametrize("name", ["python:my.model:Absent", "onnx:absent.onnx"])
def test_a_model_that_cannot_load_stops_the_job_before_any_work(name):
    for options in (["--method", name], ["--method", "fcp", "--estimator", name]):
        output = run_cli_without_beam("dereverb", "wet", "-o", "out", *options, status=2)
        assert f"cannot load {name}" in output
    assert not Path("out").exists()


@pytest.mark.parametrize("flags", [["--method"], ["--method", "kpfcp:1", "--estimator"]])
@pytest.mark.parametrize("kind", ["python", "onnx"])
def test_a_resume_with_another_model_is_refused(user_folder, kind, flags):
    name = HALF if kind == "python" else write_gain_model(Path("m.onnx"))
    command = ["dereverb", "wet", "-o", "out", *flags, name]
    run_cli_without_beam(*command)
    fingerprint = read_run_file("out")["settings"]["fingerprints"][name]
    forget_modules(user_folder)
    run_cli_without_beam(*command)
    forget_modules(user_folder)
    write_module("my.model", SOURCE.replace("audio / 2", "audio / 4"))
    write_gain_model(Path("m.onnx"), 0.25)
    assert f"was {fingerprint}, and is now" in run_cli_without_beam(*command, status=2)


def test_the_estimator_serves_the_filters_once_and_leaves_the_other_methods_alone(audio):
    options = ["--methods", "gtcrn,kpfcp:1,kpfcp:2", "--estimator", HALF]
    run_cli_without_beam("dereverb", "wet", "-o", "warm", *options, "--dry-run")
    model = sys.modules["my.model"].Half
    with mock.patch.object(model, "__call__", autospec=True, side_effect=model.__call__) as call:
        run_cli_without_beam("dereverb", "wet", "-o", "out", *options)
    assert call.call_count == 1
    for row in read_rows("out"):
        estimator = None if row["method"] == "gtcrn" else HALF
        expected = dereverberate(audio, RATE, row["method"], estimator=estimator)
        assert np.allclose(decode_cell(row["audio"]), expected, atol=1e-4)
    without = run_cli_without_beam("dereverb", "wet", "-o", "out", *options[:2], status=2)
    assert f"estimator was {HALF}" in without


def test_an_onnx_file_where_the_job_writes_is_refused():
    run_cli_without_beam("dereverb", "wet", "-o", "out", "--method", "observed")
    options = ["--method", write_gain_model(Path("out/_work/m.onnx")), "--overwrite"]
    run_cli_without_beam("dereverb", "wet", "-o", "out", *options, status=2)
    assert Path("out/_work/m.onnx").exists()


def test_workers_install_what_the_model_needs(tmp_path):
    step = Analyse(MethodSet.configure((write_gain_model(Path("m.onnx")),), backend="torch"))
    needs = read_staged_requirements(build_package(str(tmp_path), mock.Mock(steps=[step]), []))
    assert needs & {"onnxruntime", "torch"} == {"onnxruntime"}


def test_a_task_of_a_plan_runs_the_models(user_folder, audio):
    methods = f"{HALF},{write_gain_model(Path('m.onnx'))}"
    run_cli_without_beam("dereverb", "wet", "-o", "out", "--methods", methods, "--plan-only")
    forget_modules(user_folder)
    Path("m.onnx").unlink()
    run_cli_without_beam("work", "out", "--method", HALF)
    outputs = [decode_cell(row["audio"]) for row in read_rows("out")]
    assert len(outputs) == 2 and np.allclose(outputs, audio / 2, atol=1e-4)


@pytest.mark.slow
def test_names_stay_text_and_opening_the_dataset_imports_nothing(user_folder):
    names = [HALF, write_gain_model(Path("../<i>.onnx/../m:1.onnx"))]
    options = ["--methods", ",".join(names), "--format", "wav", "--score"]
    run_cli_without_beam("dereverb", "wet", "-o", "out", *options)
    forget_modules(user_folder)
    write_module("my.model", "raise SystemExit('imported')")
    before = set(user_folder.parent.rglob("*"))
    run_cli_without_beam("status", "out")
    run_cli_without_beam("report", "out")
    run_cli_without_beam("export", "out", "-o", "files")
    run_cli_without_beam("dereverb", "out", "-o", "again", "--method", "observed")
    assert "my.model" not in sys.modules
    assert len(read_rows("again")) == len(list(Path("files").glob("*/good.*"))) == 2
    written = {
        x.relative_to(user_folder).parts[0] for x in set(user_folder.parent.rglob("*")) - before
    }
    assert written <= {"out", "files", "again"}
    page = Path("out/report.html").read_text()
    assert "&lt;i&gt;.onnx" in page and "<i>.onnx" not in page


@pytest.mark.slow
def test_local_workers_find_the_module_load_it_once_and_survive_its_crash(audio):
    write_module("schemas", "raise SystemExit('this hides ours')")
    sf.write("wet/crash.wav", np.resize(audio, 8003), RATE)
    run_cli("dereverb", "wet", "-o", "out", "--method", HALF, "--workers", 1, status=1)
    assert list(read_rows_by_id("out")) == ["good"]
    assert "crashed its worker" in read_rows_by_id("out", "failures")["crash"]["reason"]
    loads = Path("loads.txt").read_text().split()
    assert len(loads) == len(set(loads)) > 1 and str(os.getpid()) not in loads


@pytest.mark.slow
def test_the_ptransform_runs_them(audio):
    import apache_beam as beam
    from apache_beam.testing.util import assert_that

    from transforms import Dereverberate, Utterance

    onnx = write_gain_model(Path("m.onnx"))
    expected = {HALF: audio / 2, onnx: audio / 2}
    expected["kpfcp"] = dereverberate(audio, RATE, "kpfcp", estimator=HALF)
    transform = Dereverberate(*expected, estimator=HALF)
    Path("m.onnx").unlink()

    def check(results):
        (utterance,) = results
        assert all(np.array_equal(utterance.outputs[x], expected[x]) for x in expected)

    with beam.Pipeline("FnApiRunner") as pipeline:
        assert_that(pipeline | beam.Create([Utterance("a", audio, RATE)]) | transform, check)
    no_device = Dereverberate(write_gain_model(Path("m.onnx")), device="tpu")
    with pytest.raises(Exception, match="cannot use the device"), beam.Pipeline("FnApiRunner") as p:
        p | beam.Create([Utterance("a", audio, RATE)]) | no_device
