import os
import shutil

import pytest

from tests.support import ONE_FILE_SHARDS, ROOT


@pytest.fixture(autouse=True)
def outside_slurm(monkeypatch):
    """Hide the variables of a Slurm job in which these tests may run."""
    for name in [name for name in os.environ if name.startswith("SLURM_")]:
        monkeypatch.delenv(name)


@pytest.fixture
def inputs(corpus, tmp_path):
    """Return a folder of six one-second files, which a test may change."""
    return shutil.copytree(corpus / "s0", tmp_path / "inputs")


@pytest.fixture
def job(inputs, tmp_path):
    """Return the arguments of a quick job, with small weights and a shard for each input."""
    cheap = ["--method", "observed", "--weights", ROOT / "tests/stored/v1/weights.safetensors"]
    return ["dereverb", inputs, "-o", tmp_path / "out", *cheap, *ONE_FILE_SHARDS]
