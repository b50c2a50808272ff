"""Writes a user's own modules into the working folder, which the fixture `user_folder` makes."""

import importlib
import sys
from pathlib import Path


def write_module(name, source):
    path = Path(*name.split(".")).with_suffix(".py")
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(source)
    importlib.invalidate_caches()


def forget_modules(folder):
    """Forget what was imported from a folder, as a new process would have."""
    names = {path.stem for path in Path(folder).iterdir()}
    for name, module in list(sys.modules.items()):
        if name.partition(".")[0] in names and str(folder) in str(module.__spec__):
            del sys.modules[name]
