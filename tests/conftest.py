import os
import sys
from pathlib import Path

import pytest
import soundfile as sf
import threadpoolctl
from hypothesis import settings

from kpfcp_core.native import LANES
from tests.support import CLIPS, ONE_FILE_SHARDS, RATE, reverberate, run_cli
from tests.user_modules import forget_modules

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")
# The tests' own servers must not be reached through this machine's proxy.
os.environ["no_proxy"] = "127.0.0.1,localhost," + os.getenv("no_proxy", os.getenv("NO_PROXY", ""))


@pytest.fixture(autouse=True, scope="session")
def one_blas_thread():
    """Use one thread, as the command does. With more, some processors round differently."""
    with threadpoolctl.threadpool_limits(1):
        yield


@pytest.fixture(autouse=True)
def restore_denormals():
    """Restore denormals after each test, since the trainer flushes them for its whole process."""
    yield
    if "torch" in sys.modules:
        sys.modules["torch"].set_flush_denormal(False)


@pytest.fixture(params=list(LANES))
def isa(request, monkeypatch):
    """Run a test on each instruction set that this machine has."""
    monkeypatch.setenv("KPFCP_ISA", request.param)


@pytest.fixture(scope="session")
def shared():
    if not os.environ.get("KPFCP_TEST_DATA"):
        pytest.skip("KPFCP_TEST_DATA does not name the folder of real speech and expected values")
    return Path(os.environ["KPFCP_TEST_DATA"]).resolve()


@pytest.fixture(scope="session")
def clean():
    return sf.read(CLIPS / "stairs.flac", dtype="float32")[0]


@pytest.fixture(scope="session")
def pair(clean):
    """Return a mixture and its direct path."""
    return reverberate(clean)


@pytest.fixture(scope="session")
def mixture(pair):
    return pair[0]


@pytest.fixture(scope="session")
def corpus(tmp_path_factory, mixture):
    """Return a folder of twelve different one-second files from two speakers. Do not change it."""
    folder = tmp_path_factory.mktemp("corpus")
    for index in range(12):
        path = folder / f"s{index % 2}" / f"u{index:02}.wav"
        path.parent.mkdir(exist_ok=True)
        sf.write(path, mixture[2000 * index :][:RATE], RATE)
    return folder


@pytest.fixture(scope="session")
def local_run(tmp_path_factory, corpus):
    """Return the local runner's dataset for `corpus`, which other runners must reproduce."""
    out = tmp_path_factory.mktemp("local") / "out"
    run_cli("dereverb", corpus, "-o", out, *ONE_FILE_SHARDS, "--workers", 2)
    return out


@pytest.fixture
def user_folder(tmp_path, monkeypatch):
    """Work in an empty folder, and afterwards forget the modules that were imported from it."""
    folder = tmp_path / "user"
    folder.mkdir()
    monkeypatch.chdir(folder)
    monkeypatch.setattr(sys, "path", list(sys.path))
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    yield folder
    forget_modules(folder)
