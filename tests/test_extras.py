"""Without an optional package, whatever needs it says what to install."""

import os
import re
import sys
import zipfile
from unittest import mock

import pytest

from kpfcp_core import InputError, dereverberate
from kpfcp_core.metrics import SCORERS
from kpfcp_core.weights import SHIPPED
from pipelines.executors.package import build_package
from tests.support import RATE, read_staged_requirements, run_cli_without_beam
from transforms.steps.dereverb import Analyse
from transforms.steps.method_set import MethodSet
from transforms.steps.score import ScoreBeforeAndAfter

ADVICE = "pip install '.[train]'"


@pytest.fixture
def no_torch(monkeypatch):
    monkeypatch.setitem(sys.modules, "torch", None)


@pytest.mark.parametrize(
    "arguments",
    [
        ["train", "-o", "out"],
        ["dereverb", "-o", "out", "--backend", "torch"],
        ["dereverb", "-o", "out.wav", "--device", "cuda"],
        ["evaluate", "-o", "out", "--backend", "torch"],
    ],
)
def test_commands_without_torch(no_torch, corpus, tmp_path, monkeypatch, arguments):
    monkeypatch.chdir(tmp_path)
    assert ADVICE in run_cli_without_beam(*arguments, corpus / "s0/u00.wav", status=2)
    assert not os.listdir()


def test_the_library_without_torch(no_torch, mixture, tmp_path):
    assert dereverberate(mixture, RATE).any()
    with zipfile.ZipFile(tmp_path / "model.tar", "w") as checkpoint:
        checkpoint.writestr("model/data.pkl", b"")
    for options in ({"backend": "torch", "weights": SHIPPED}, {"weights": tmp_path / "model.tar"}):
        with pytest.raises(InputError, match=re.escape(ADVICE)):
            dereverberate(mixture, RATE, **options)


@pytest.mark.parametrize(
    ("backend", "dnsmos", "wanted"),
    [("native", False, set()), ("torch", False, {"torch"}), ("native", True, {"speechmos"})],
)
def test_workers_install_only_the_extras_that_they_run(tmp_path, backend, dnsmos, wanted):
    scorers = {name: SCORERS[name] for name in ("room", "dnsmos" if dnsmos else "srmr")}
    steps = (Analyse(MethodSet.configure(backend=backend)), ScoreBeforeAndAfter(scorers))
    needs = read_staged_requirements(build_package(str(tmp_path), mock.Mock(steps=steps), ["file"]))
    assert needs & {"numpy", "torch", "speechmos"} == {"numpy", *wanted}
