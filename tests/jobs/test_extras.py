"""Without an optional package, whatever needs it says what to install."""

import os
import re
import sys
import tarfile
import tomllib
import zipfile

import pytest

from kpfcp_core import InputError, dereverberate
from kpfcp_core.weights import SHIPPED
from tests.support import DATAFLOW, RATE, kpfcp, quick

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
    assert ADVICE in quick(*arguments, corpus / "s0/u00.wav", status=2)
    assert not os.listdir()


def test_the_library_without_torch(no_torch, mixture, tmp_path):
    assert dereverberate(mixture, RATE).any()
    with zipfile.ZipFile(tmp_path / "model.tar", "w") as checkpoint:
        checkpoint.writestr("model/data.pkl", b"")
    for options in ({"backend": "torch", "weights": SHIPPED}, {"weights": tmp_path / "model.tar"}):
        with pytest.raises(InputError, match=re.escape(ADVICE)):
            dereverberate(mixture, RATE, **options)


@pytest.mark.slow
@pytest.mark.parametrize("backend", ["native", "torch"])
def test_workers_install_torch_only_if_they_run_it(corpus, tmp_path, backend):
    arguments = ["dereverb", corpus, "-o", tmp_path / "out", "--backend", backend]
    arguments += ["--shared-filesystem", "--", *DATAFLOW]
    printed = kpfcp(*arguments, env=os.environ | {"TMPDIR": str(tmp_path)})
    with tarfile.open(re.search("Staged package: (.*)", printed)[1]) as archive:
        (name,) = (x for x in archive.getnames() if x.endswith("pyproject.toml"))
        needed = tomllib.load(archive.extractfile(name))["project"]["dependencies"]
    assert any(x.startswith("torch") for x in needed) == (backend == "torch")
    assert any(x.startswith("numpy") for x in needed)
