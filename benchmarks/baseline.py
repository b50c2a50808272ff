"""This builds an earlier commit from git's history, so that gains are measured in the same run."""

import compileall
import shutil
import subprocess
import sys
from pathlib import Path

import click

from benchmarks.measure import ROOT
from kpfcp_core.launcher import PACKAGES

BASELINE = "1bfc96d"
TODAY = "this version"


def prepare_trees() -> dict[str, Path]:
    """Return the folders of both versions, by their names in the tables. A build is kept."""
    trees = {BASELINE: ROOT / "build" / f"baseline-{BASELINE}", TODAY: ROOT}
    if not trees[BASELINE].exists():
        _build(trees[BASELINE])
    for tree in trees.values():
        for package in ("kpfcp_core", *PACKAGES):  # an install compiles them too
            compileall.compile_dir(tree / package, quiet=1)
    return trees


def _build(folder: Path) -> None:
    archive = subprocess.run(["git", "archive", BASELINE], cwd=ROOT, stdout=subprocess.PIPE)
    if archive.returncode:
        raise click.ClickException(
            f"this needs a clone that has commit {BASELINE}: try `git fetch --unshallow`"
        )
    draft = folder.with_suffix(".partial")
    shutil.rmtree(draft, ignore_errors=True)
    draft.mkdir(parents=True)
    subprocess.run(["tar", "-x"], input=archive.stdout, cwd=draft, check=True)
    build = [sys.executable, "setup.py", "--quiet", "build_ext", "--inplace"]
    built = subprocess.run(build, cwd=draft, capture_output=True, text=True)
    if built.returncode:
        raise click.ClickException(f"cannot build commit {BASELINE}:\n{built.stderr[-2000:]}")
    draft.rename(folder)
