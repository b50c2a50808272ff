"""Finding the files that a manifest's cell names: one, a list, or those that match a glob."""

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

_CACHED_FOLDERS = 256
_GLOB_CHARACTER = re.compile(r"[*?\[]")


class FileLocator:
    """This finds the files that the manifest at `url` names."""

    def __init__(self, url: str) -> None:
        self._url = url
        self._list_folder = functools.lru_cache(_CACHED_FOLDERS)(_list_folder)
        self._last_plain: tuple[str | None, tuple[str, None]] = None, ("", None)
        """This is the last plain path, and its result, for the recording's next segment."""

    def locate(self, cell: Any) -> tuple[str, Microphones | None]:
        """Return the audio's `source`, which a manifest may name again, and any several files."""
        if isinstance(cell, str):
            if cell == self._last_plain[0]:
                return self._last_plain[1]
            if not _GLOB_CHARACTER.search(cell):
                self._last_plain = cell, (storage.resolve(cell.strip(), self._url), None)
                return self._last_plain[1]
        paths = _parse_paths(cell)
        urls = [storage.resolve(path, self._url) for path in paths]
        files = [file for url in urls for file in self._expand(url)]
        microphones = tuple((file, None) for file in files)
        if len(urls) > 1:
            return join_sources(urls), microphones
        return urls[0], None if files == urls else microphones

    def _expand(self, url: str) -> list[str]:
        """Expand a glob. A name that matches nothing stays, to fail as a missing file."""
        is_plain = not glob.has_magic(url) or is_web(url)  # there `?` begins a query
        if is_plain or (storage.is_local(url) and storage.exists(url)):
            return [url]
        matches = self._glob(url)
        matches = [x for x in matches if is_audio_name(x)] or matches
        if len(matches) == 1 and not re.search(r"[*?]", url):  # `take[1]` does not mean `take1`
            return [url]
        return sorted(matches, key=_natural_sort_key) or [url]

    def _glob(self, pattern: str) -> list[str]:
        """List each folder only once, where `glob.glob` would list it again for every row."""
        if not glob.has_magic(pattern):
            return [pattern]
        parent, _, wanted = pattern.rpartition("/")
        prefix, matches = _GLOB_CHARACTER.split(wanted)[0], []
        for folder in self._glob(parent):
            names = self._list_folder(folder or "/")
            start = bisect.bisect_left(names, prefix)
            candidates = names[start : bisect.bisect_left(names, prefix + "\U0010ffff", start)]
            candidates = [wanted] if wanted in candidates else fnmatch.filter(candidates, wanted)
            matches += [
                f"{folder}/{name}" for name in candidates if prefix or not name.startswith(".")
            ]
        return matches


def join_sources(urls: Iterable[str]) -> str:
    """Return the `source` of a recording in several files."""
    return json.dumps(list(urls), ensure_ascii=False)


def _parse_paths(cell: Any) -> list[str]:
    """Parse a cell's paths. A list is text in CSV, or where other rows have one path."""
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


def _list_folder(folder: str) -> list[str]:
    try:
        return storage.list_names(folder)
    except (OSError, ValueError, InputError, storage.AccessRefusedError):
        return []  # its files may still be read


def _natural_sort_key(url: str) -> list[tuple[int, str]]:
    """Sort `CH2` before `CH10`."""
    runs = ("".join(run) for _, run in itertools.groupby(url, str.isdecimal))
    return [(int(run) if run.isdecimal() else -1, run) for run in runs]
