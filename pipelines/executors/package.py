"""The source package that a cluster's stock workers install, made from this very install."""

from __future__ import annotations

import importlib.metadata
import io
import json
import tarfile
import tomllib
from collections.abc import Iterable
from pathlib import Path

import fsspec

from transforms.chain import Chain
from transforms.storage.locations import EXTRAS

_PACKAGES = ("kpfcp_core", "schemas", "transforms", "pipelines")
_BUILD_FILES = ("setup.py", "pyproject.toml", "README.md", "LICENSE")


def build_package(folder: str, chain: Chain, protocols: Iterable[str]) -> str:
    """`protocols` are those of the URLs that workers will open."""
    root = Path(__file__).parents[2]
    kept = root / "pipelines" / "build_files"  # setup.py puts them in a wheel, for this
    name = f"kpfcp-{importlib.metadata.version('kpfcp')}"
    files = {x: ((kept if kept.is_dir() else root) / x).read_bytes() for x in _BUILD_FILES}
    extras = tomllib.loads(files["pyproject.toml"].decode())["project"]["optional-dependencies"]
    needed = [line for step in chain.steps for extra in step.extras for line in extras[extra]]
    needed += [line for protocol in sorted(protocols) for line in _client(protocol, extras)]
    files["pyproject.toml"] = _requiring(needed, files["pyproject.toml"])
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


def _client(protocol: str, extras: dict[str, list[str]]) -> list[str]:
    """What fsspec needs for a protocol. Beam's image has Beam's own extras."""
    if protocol in EXTRAS:
        return [line for line in extras[EXTRAS[protocol]] if not line.startswith("apache-beam")]
    module = fsspec.get_filesystem_class(protocol).__module__
    if not module.startswith("fsspec."):
        return list(importlib.metadata.packages_distributions().get(module.partition(".")[0], []))
    extra = module.rpartition(".")[2]
    known = importlib.metadata.metadata("fsspec").get_all("Provides-Extra") or []
    return [f"fsspec[{extra}]"] if extra in known else []


def _requiring(needed: list[str], recipe: bytes) -> bytes:
    """Workers install the package with no extras, so what they need becomes a dependency."""
    start = "\ndependencies = ["
    listed = "".join(f"{json.dumps(requirement)}, " for requirement in dict.fromkeys(needed))
    return recipe.replace(start.encode(), (start + listed).encode())
