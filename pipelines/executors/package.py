"""Builds, from this very install, the source package that a cluster's stock workers install."""

import importlib.metadata
import io
import json
import re
import tarfile
import tomllib
from collections.abc import Iterable

import fsspec

from kpfcp_core.launcher import INSTALL_FOLDER, PACKAGES
from pipelines.executors.pins import pin_requirements
from transforms.chain import Chain
from transforms.storage.locations import EXTRA_BY_PROTOCOL

_BUILD_FILES = ("setup.py", "pyproject.toml", "README.md", "LICENSE")


def build_package(folder: str, chain: Chain, protocols: Iterable[str]) -> str:
    """Write a package that can run `chain` and open URLs of these protocols. Return its path."""
    copies = INSTALL_FOLDER / "pipelines" / "build_files"  # setup.py puts them in a wheel, for this
    name = f"kpfcp-{importlib.metadata.version('kpfcp')}"
    files = {
        x: ((copies if copies.is_dir() else INSTALL_FOLDER) / x).read_bytes() for x in _BUILD_FILES
    }
    project = tomllib.loads(files["pyproject.toml"].decode())["project"]
    requirements, extras = project["dependencies"], project["optional-dependencies"]
    requirements += [
        line for step in chain.steps for extra in step.extras for line in extras[extra]
    ]
    requirements += [
        line for x in sorted(protocols) for line in _list_client_requirements(x, extras)
    ]
    files["pyproject.toml"] = _set_dependencies(
        pin_requirements(requirements), files["pyproject.toml"]
    )
    for package in ("kpfcp_core", *PACKAGES):
        for path in sorted((INSTALL_FOLDER / package).rglob("*")):
            if path.is_file() and path.suffix not in (".so", ".pyc") and copies not in path.parents:
                files[path.relative_to(INSTALL_FOLDER).as_posix()] = path.read_bytes()
    target = f"{folder}/{name}.tar.gz"
    with tarfile.open(target, "w:gz") as archive:
        for relative, data in files.items():
            member = tarfile.TarInfo(f"{name}/{relative}")
            member.size, member.mtime = len(data), 10**9  # zip files hold no date before 1980
            archive.addfile(member, io.BytesIO(data))
    return target


def _list_client_requirements(protocol: str, extras: dict[str, list[str]]) -> list[str]:
    """Return what fsspec needs for a protocol. Beam's image already has Beam's own extras."""
    if protocol in EXTRA_BY_PROTOCOL:
        return [
            line
            for line in extras[EXTRA_BY_PROTOCOL[protocol]]
            if not line.startswith("apache-beam")
        ]
    module = fsspec.get_filesystem_class(protocol).__module__
    if not module.startswith("fsspec."):
        return list(importlib.metadata.packages_distributions().get(module.partition(".")[0], []))
    extra = module.rpartition(".")[2]
    fsspec_extras = importlib.metadata.metadata("fsspec").get_all("Provides-Extra") or []
    return [f"fsspec[{extra}]"] if extra in fsspec_extras else []


def _set_dependencies(requirements: list[str], pyproject: bytes) -> bytes:
    """Replace the dependencies in `pyproject.toml`. Workers install the package with no extras."""
    listed = f"dependencies = {json.dumps(requirements, indent=4)}".encode()
    return re.sub(rb"(?ms)^dependencies = \[.*?^]", lambda _: listed, pyproject, count=1)
