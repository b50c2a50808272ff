"""The files of a folder or an archive, as a layout sees them."""

import functools
import itertools
import re
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

from schemas.records import Item
from transforms.audio.extensions import is_audio_name
from transforms.corpora.containers.archives import is_archive_name
from transforms.corpora.manifests.problems import describe_bad_row
from transforms.corpora.manifests.text_file import TextFile

Metadata = dict[str, dict[str, Any]]
"""It holds each audio file's columns, by the file's name."""

_HIDDEN = re.compile(r"/(?:\.(?!\.?/)|__MACOSX/)")


@dataclass(frozen=True)
class FileTree:
    url: str
    names: list[str]
    """The names are relative, and leave out hidden files."""
    open_text: Callable[[str], TextFile]
    is_archive: bool = False
    used: set[str] = field(default_factory=set, compare=False)
    """`Layout.read_metadata` adds the name of each file that gave it columns, for the ledger."""
    problems: dict[str, str] = field(default_factory=dict, compare=False)
    """These say why audio files fail, by their names."""
    stray_lines: list[str] = field(default_factory=list, compare=False)
    """These say what is wrong with the lines of metadata that name no audio file."""
    warnings: list[str] = field(default_factory=list, compare=False)
    """These say where `Layout.read_metadata` had to guess."""

    @functools.cached_property
    def audio(self) -> set[str]:
        return set(filter(is_audio_name, self.names))

    @functools.cached_property
    def audio_folders(self) -> dict[str, set[str]]:
        """Map each folder with audio below it to the names in it that are, or lead to, audio."""
        folders: dict[str, set[str]] = {}
        for name in self.audio:
            while name:
                folder, is_new = get_folder(name), get_folder(name) not in folders
                folders.setdefault(folder, set()).add(name[len(folder) :])
                name = folder[:-1] if is_new else ""
        return folders

    @functools.cached_property
    def holds_data(self) -> bool:
        """Say whether it holds audio itself: in files, Parquet tables or archives."""
        names = (name for name in self.names if name.lower().endswith(".parquet"))
        return bool(self.audio) or any(names) or any(map(is_archive_name, self.names))

    def add_bad_line(self, url: str, place: str, cause: object, audio: str | None = None) -> None:
        """Record bad metadata. The `audio` that it describes fails alone, if that can be told."""
        if audio and audio in self.audio:
            self.problems.setdefault(audio, describe_bad_row(url, place, cause))
        else:
            self.stray_lines.append(describe_bad_row(url, place, cause))

    def apply_problem(self, name: str, item: Item) -> Item:
        """Return the item of the audio file `name`, as a failure if its metadata is bad."""
        if not (problem := self.problems.get(name)):
            return item
        return replace(item, problem=problem, stamp=f"{item.stamp}:{problem}")

    def find(self, pattern: str) -> list[str]:
        """List the names whose last part matches the regular expression."""
        matches = map(re.compile(pattern).fullmatch, self._last_parts)
        return list(itertools.compress(self.names, matches))

    @functools.cached_property
    def _last_parts(self) -> list[str]:
        return [name.rpartition("/")[2] for name in self.names]


def get_folder(name: str) -> str:
    """Return a name's folder with its slash, or an empty string."""
    return name[: name.rfind("/") + 1]


def is_hidden(name: str) -> bool:
    return bool(_HIDDEN.search(f"/{name}"))
