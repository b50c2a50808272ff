"""The files that a list's cell names: one, a list of them, or those that match a pattern."""

from __future__ import annotations

import ast
import bisect
import contextlib
import fnmatch
import functools
import glob
import itertools
import json
import re
from collections.abc import Iterable
from typing import Any

from kpfcp_core.errors import InputError
from schemas.records import Microphones
from transforms import storage
from transforms.audio.extensions import is_audio_name
from transforms.storage.locations import is_web

_FOLDERS_HELD = 256
_SPECIAL = re.compile(r"[*?\[]")


class Locator:
    """Finds the files of the list at `url`."""

    def __init__(self, url: str) -> None:
        self._url = url
        self._names = functools.lru_cache(_FOLDERS_HELD)(_names)

    def locate(self, cell: Any) -> tuple[str, Microphones | None]:
        """The audio's `source`, which a list may name again; and its files, unless that is one."""
        if isinstance(cell, str) and not _SPECIAL.search(cell):
            return storage.resolve(cell.strip(), self._url), None
        paths = _paths(cell)
        urls = [storage.resolve(path, self._url) for path in paths]
        files = [file for url in urls for file in self._files(url)]
        microphones = tuple((file, None) for file in files)
        if len(urls) > 1:
            return joined(urls), microphones
        return urls[0], None if files == urls else microphones

    def _files(self, url: str) -> list[str]:
        """A name that matches nothing stays, to fail as a missing file."""
        is_plain = not glob.has_magic(url) or is_web(url)  # there `?` begins a query
        if is_plain or (storage.is_local(url) and storage.exists(url)):
            return [url]
        matches = self._matches(url)
        matches = [x for x in matches if is_audio_name(x)] or matches
        if len(matches) == 1 and not re.search(r"[*?]", url):  # `take[1]` does not mean `take1`
            return [url]
        return sorted(matches, key=_natural) or [url]

    def _matches(self, pattern: str) -> list[str]:
        """Each folder is listed once, where a glob would list it again for every row."""
        if not glob.has_magic(pattern):
            return [pattern]
        above, _, wanted = pattern.rpartition("/")
        fixed, found = _SPECIAL.split(wanted)[0], []
        for folder in self._matches(above):
            names = self._names(folder or "/")
            start = bisect.bisect_left(names, fixed)
            near = names[start : bisect.bisect_left(names, fixed + "\U0010ffff", start)]
            near = [wanted] if wanted in near else fnmatch.filter(near, wanted)
            found += [f"{folder}/{name}" for name in near if fixed or not name.startswith(".")]
        return found


def joined(urls: Iterable[str]) -> str:
    """The `source` of a recording in several files."""
    return json.dumps(list(urls), ensure_ascii=False)


def _paths(cell: Any) -> list[str]:
    """A list is text in a CSV file, and in a column where other rows have one path."""
    if isinstance(cell, str) and re.fullmatch(r"(?s)\[\s*(['\"].*)?\]", cell := cell.strip()):
        for parse in (json.loads, ast.literal_eval):  # pandas writes Python's quotes
            with contextlib.suppress(ValueError, SyntaxError, TypeError, RecursionError):
                cell = parse(cell)
                break
    if not isinstance(cell, list):
        return [str(cell).strip()]
    if not cell or not all(isinstance(path, str) and path.strip() for path in cell):
        raise InputError(f"{str(cell)[:200]} is not a list of paths")
    return [path.strip() for path in cell]


def _names(folder: str) -> list[str]:
    try:
        return storage.list_names(folder)
    except (OSError, ValueError, InputError, storage.AccessRefusedError):
        return []  # its files may still be read


def _natural(url: str) -> list[tuple[int, str]]:
    """`CH2` comes before `CH10`."""
    runs = ("".join(run) for _, run in itertools.groupby(url, str.isdecimal))
    return [(int(run) if run.isdecimal() else -1, run) for run in runs]
