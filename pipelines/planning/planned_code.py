"""Decides whether a task runs the Python that its plan names, and from which folder.

Whoever can write to a dataset can write its plan, so the plan's word is never enough.
"""

import importlib.machinery
import os
import re
from collections.abc import Iterable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

from kpfcp_core.errors import InputError
from kpfcp_core.user_code import PYTHON_PREFIX, UserCode
from pipelines.planning.summary import escape_for_terminal

_NAME = re.compile(rf"(?:^|=){PYTHON_PREFIX}[^+]*:[^+]*")
"""A method's settings follow its name after a plus sign."""


def list_code_names(stored: Any) -> list[str]:
    """List each `python:MODULE:NAME` in some JSON."""
    return sorted(set(_find_names(stored)))


def check_code_is_named(stored_chain: Any, arguments: Iterable[str]) -> None:
    """Refuse a plan with a user's Python that none of these command-line arguments names."""
    named = list_code_names([x.strip() for text in arguments for x in text.split(",")])
    if unnamed := ", ".join(x for x in list_code_names(stored_chain) if x not in named):
        raise InputError(
            f"the plan would run {escape_for_terminal(unnamed)}. If you trust that code, name it "
            "to `kpfcp work` too, with --allow (or --method, --estimator or --scorer)"
        )


def locate_code(code: UserCode, dataset_url: str) -> UserCode:
    """Have the code looked for where the plan was made, or else in this task's working folder.

    The first must hold the module, belong to this user, and lie outside the dataset.
    """
    folder = Path(code.folder).resolve()
    top = re.split("[.:]", code.name.removeprefix(PYTHON_PREFIX))[0]
    is_usable = (
        code.name.startswith(PYTHON_PREFIX)  # any other name is an installed package's
        and importlib.machinery.PathFinder.find_spec(top, [str(folder)])
        and folder.stat().st_uid == os.getuid()
        and not folder.is_relative_to(Path(dataset_url).resolve())
    )
    return replace(code, folder=str(folder) if is_usable else os.getcwd(), sources={})


def _find_names(stored: Any) -> Iterator[str]:
    if isinstance(stored, str):
        yield from (name.removeprefix("=") for name in _NAME.findall(stored))
    elif isinstance(stored, list | dict):
        for part in stored.values() if isinstance(stored, dict) else stored:
            yield from _find_names(part)
