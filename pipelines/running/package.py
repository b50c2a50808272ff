"""The source package that a cluster's stock workers install, made from this very install."""

from __future__ import annotations

import importlib.metadata
import io
import json
import tarfile
import tomllib
from pathlib import Path

from transforms.chain import Chain
from transforms.steps.assess import Compare
from transforms.steps.dereverb import Estimate

_PACKAGES = ("kpfcp_core", "schemas", "transforms", "pipelines")
_BUILD_FILES = ("setup.py", "pyproject.toml", "README.md", "LICENSE")


def build_package(folder: str, chain: Chain) -> str:
    root = Path(__file__).parents[2]
    kept = root / "pipelines" / "build_files"  # setup.py puts them in a wheel, for this
    name = f"kpfcp-{importlib.metadata.version('kpfcp')}"
    files = {x: ((kept if kept.is_dir() else root) / x).read_bytes() for x in _BUILD_FILES}
    if any(isinstance(x, Estimate) and x.methods.backend == "torch" for x in chain.steps):
        files["pyproject.toml"] = _requiring("train", files["pyproject.toml"])
    if any(isinstance(x, Compare) and x.dnsmos for x in chain.steps):
        files["pyproject.toml"] = _requiring("mos", files["pyproject.toml"])
    for package in _PACKAGES:
        for path in sorted((root / package).rglob("*")):
            if path.is_file() and path.suffix not in (".so", ".pyc") and kept not in path.parents:
                files[path.relative_to(root).as_posix()] = path.read_bytes()
    target = f"{folder}/{name}.tar.gz"
    with tarfile.open(target, "w:gz") as archive:
        for relative, data in files.items():
            member = tarfile.TarInfo(f"{name}/{relative}")
            member.size, member.mtime = len(data), 10**9  # zip files hold no date before 1980
            archive.addfile(member, io.BytesIO(data))
    return target


def _requiring(extra: str, recipe: bytes) -> bytes:
    """Workers install the package with no extras, so one that they need becomes a dependency."""
    needed = tomllib.loads(recipe.decode())["project"]["optional-dependencies"][extra]
    start = "\ndependencies = ["
    listed = "".join(f"{json.dumps(requirement)}, " for requirement in needed)
    return recipe.replace(start.encode(), (start + listed).encode())
