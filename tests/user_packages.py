"""A user's packages that have the same names as ours, and the command as pip installs it."""

import os
import subprocess
import sys
import tomllib

from kpfcp_core.launcher import PACKAGES
from tests.support import ROOT


def write_user_packages(folder, form, names=PACKAGES, env=None):
    """Write an empty package or module for each name. Return an environment that has them first."""
    for name in names:
        path = folder / (f"{name}/__init__.py" if form == "package" else f"{name}.py")
        path.parent.mkdir(parents=True, exist_ok=True)
        path.touch()
    rest = env["PYTHONPATH"] if env else ROOT
    return os.environ | {"PYTHONPATH": f"{folder}{os.pathsep}{rest}"}


def run_console_script(*arguments, cwd, env, status=0):
    """Run the script that pip would write for this checkout's entry point."""
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    module, _, function = project["scripts"]["kpfcp"].partition(":")
    script = cwd / "bin/kpfcp"
    script.parent.mkdir(exist_ok=True)
    script.write_text(f"from {module} import {function}\nif __name__ == '__main__': {function}()")
    command = [sys.executable, script, *map(str, arguments)]
    result = subprocess.run(command, cwd=cwd, env=env, capture_output=True, text=True, timeout=600)
    assert result.returncode == status, result.stdout + result.stderr
