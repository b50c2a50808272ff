"""Stock workers install the versions that the launcher has."""

import importlib.metadata
import tarfile
import tomllib
from unittest import mock

import pytest
from packaging.requirements import Requirement

from pipelines.executors.package import build_package
from pipelines.executors.pins import pin_requirements

INSTALLED = {
    "Top_Level": ("1.5", ["middle[fast]>=1", "mac-only; sys_platform == 'darwin'"]),
    "middle": ("2.0+cpu", ["top-level", "turbo; extra == 'fast'", "plots; extra == 'draw'"]),
    "turbo": ("3", ["linux-only>=4; platform_system == 'Linux'"]),
    "plots": ("5", []),
    "mac-only": ("6", []),
}


@pytest.fixture
def installed(tmp_path, monkeypatch):
    for name, (version, requirements) in INSTALLED.items():
        folder = tmp_path / f"{name.replace('-', '_')}-{version}.dist-info"
        folder.mkdir()
        lines = [f"Name: {name}", f"Version: {version}"]
        lines += [f"Requires-Dist: {line}" for line in requirements]
        (folder / "METADATA").write_text("\n".join(lines))
    monkeypatch.syspath_prepend(tmp_path)


def test_indirect_requirements_are_pinned_as_linux_needs_them(installed):
    assert pin_requirements(["top.level>=1"]) == [
        "linux-only>=4",
        "middle[fast]==2.0",
        "top-level==1.5",
        "turbo==3",
    ]


def test_a_package_gets_every_extra_that_is_asked_of_it(installed):
    for lines in (["middle[draw]", "top-level"], ["top-level", "middle[draw]"]):
        assert {"middle[draw,fast]==2.0", "plots==5", "turbo==3"} < set(pin_requirements(lines))


def test_the_staged_package_requires_exactly_what_is_installed(tmp_path):
    with tarfile.open(build_package(str(tmp_path), mock.Mock(steps=()), ["file"])) as archive:
        pyproject = next(x for x in archive if x.name.endswith("/pyproject.toml"))
        project = tomllib.load(archive.extractfile(pyproject))["project"]
    pins = {x.name: str(x.specifier) for x in map(Requirement, project["dependencies"])}
    assert {"apache-beam", "numpy", "pesq", "cffi"} < set(pins)  # soundfile requires cffi
    for name, specifier in pins.items():
        assert specifier == f"=={importlib.metadata.version(name)}"
    assert project["scripts"]
