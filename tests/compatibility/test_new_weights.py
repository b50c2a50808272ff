"""New weights are shipped by replacing a file. Work that began with the former ones goes on."""

import contextlib
import tomllib
from dataclasses import replace
from unittest import mock

import pytest

from kpfcp_core import weights
from kpfcp_core.weights import SHIPPED, container, load_weights, surveyor
from schemas import run
from tests.support import (
    CLIPS,
    ROOT,
    TINY_RECIPE,
    read_audio_bytes,
    read_checkpoint,
    read_rows,
    run_cli_without_beam,
)

RETIRED_4 = SHIPPED.with_name("retired-4.safetensors")
FORMATS_BY_VERSION = {
    (0, 2): {"dataset": 2, "weights": 3, "checkpoint": 2, "surveyor": 1, "rooms": 1},
    (0, 3): {"dataset": 3, "weights": 4, "checkpoint": 2, "surveyor": 1, "rooms": 1},
}
"""A new format needs a new line here, and a higher version in pyproject.toml."""


@contextlib.contextmanager
def release(number, folder):
    """Act as a later release, whose networks all differ. Release 0 is the last to keep no copy."""
    shipped, scale = load_weights(SHIPPED if number else RETIRED_4), 1 - number / 50
    tensors = {name: x * scale for name, x in shipped.bandnet.tensors.items()}
    changed = replace(shipped, bandnet=replace(shipped.bandnet, tensors=tensors))
    (folder / "default").write_bytes(changed.to_bytes())
    tensors, metadata = container.unpack("surveyor", surveyor.SURVEYOR_FILE.read_bytes())
    tensors = {name: x * scale for name, x in tensors.items()}
    (folder / "surveyor").write_bytes(container.pack("surveyor", tensors, metadata))
    with (
        mock.patch.object(weights, "_load_shipped", lambda: load_weights(folder / "default")),
        mock.patch.object(surveyor, "SURVEYOR_FILE", folder / "surveyor"),
    ):
        yield folder / "default"


@pytest.mark.parametrize("begun", [0, 1])
def test_a_dataset_resumes_with_the_weights_and_surveyor_that_it_began_with(
    tmp_path, corpus, begun
):
    both = [corpus / "s0/u04.wav", corpus / "s1/u05.wav"]

    def run_jobs(inputs, name):
        run_cli_without_beam("survey", *inputs, "-o", tmp_path / f"{name}-survey")
        output = run_cli_without_beam("dereverb", *inputs, "-o", tmp_path / name, "--score")
        tables = (
            read_rows(tmp_path / f"{name}-survey", "survey"),
            read_rows(tmp_path / name, "quality"),
        )
        return output, (read_audio_bytes(tmp_path / name), *tables)

    with mock.patch("kpfcp_core.extras.is_installed", return_value=False):  # DNSMOS is slow
        with release(begun, tmp_path):
            run_jobs(both[:1], "resumed")
            _, before = run_jobs(both, "before")
        if not begun:  # as the releases that kept no copies left it
            copies = list(tmp_path.glob("resumed*/_work/*.safetensors"))
            assert len(copies) == 3
            for copy in copies:
                copy.unlink()
        with release(2, tmp_path):
            output, resumed = run_jobs(both, "resumed")
            _, after = run_jobs(both, "after")
    assert "older release's weights" in output
    assert resumed == before
    assert all(old != new for old, new in zip(before, after, strict=True))


def test_a_damaged_copy_is_not_used(tmp_path, corpus):
    arguments = ["dereverb", corpus / "s0/u04.wav", "-o", tmp_path / "out"]
    with release(1, tmp_path):
        run_cli_without_beam(*arguments)
    copy = tmp_path / "out/_work/weights.safetensors"
    copy.write_bytes(copy.read_bytes()[:-64] + bytes(64))
    assert "weights was" in run_cli_without_beam(*arguments, status=2)


@pytest.mark.slow
def test_a_training_run_resumes_from_the_weights_that_it_began_with(tmp_path):
    arguments = ["train", CLIPS, "--valid", CLIPS, "-o", tmp_path / "run", *TINY_RECIPE]
    with release(1, tmp_path) as default:
        run_cli_without_beam(*arguments, "--weights", default, "--steps", 1)
        digest = load_weights().digest
    with release(2, tmp_path) as default:
        run_cli_without_beam(*arguments, "--weights", default, "--steps", 2)
    metadata = read_checkpoint(tmp_path / "run")[1]
    assert (metadata["progress"]["step"], metadata["run"]["start"]) == (2, digest)


def test_the_packages_version_rises_with_each_format():
    version = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["version"]
    newest = max(FORMATS_BY_VERSION)
    assert tuple(map(int, version.split(".")[:2])) >= newest
    assert FORMATS_BY_VERSION[newest] == {"dataset": run.FORMAT_VERSION} | container.FORMAT_VERSIONS
