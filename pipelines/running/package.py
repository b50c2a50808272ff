"""The source package that a cluster's stock workers install, made from this very install."""

from __future__ import annotations

import importlib.metadata
import io
import re
import tarfile
from pathlib import Path

from transforms.chain import Chain
from transforms.steps.dereverb import Estimate

_PACKAGES = ("kpfcp_core", "schemas", "transforms", "pipelines")
_BUILD_FILES = ("setup.py", "pyproject.toml", "README.md", "LICENSE")


def build_package(folder: str, chain: Chain) -> str:
    root = Path(__file__).parents[2]
    kept = root / "pipelines" / "build_files"  # setup.py puts them in a wheel, for this
    name = f"kpfcp-{importlib.metadata.version('kpfcp')}"
    files = {x: ((kept if kept.is_dir() else root) / x).read_bytes() for x in _BUILD_FILES}
    if not any(isinstance(x, Estimate) and x.engine.backend == "torch" for x in chain.steps):
        # Each worker would download gigabytes of CUDA that it never uses.
        files["pyproject.toml"] = re.sub(rb' *"torch\b.*\n', b"", files["pyproject.toml"])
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
