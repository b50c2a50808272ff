"""The files of a folder or an archive, as a layout sees them."""

import functools
import re
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from transforms.audio.extensions import is_audio_name
from transforms.corpora.manifests.text_file import TextFile

Metadata = dict[str, dict[str, Any]]
"""It holds each audio file's columns, by the file's name."""


@dataclass(frozen=True)
class FileTree:
    url: str
    names: list[str]
    """The names are relative, and leave out hidden files."""
    open_text: Callable[[str], TextFile]
    is_archive: bool = False
    used: set[str] = field(default_factory=set, compare=False)
    """`Layout.read_metadata` adds the name of each file that gave it columns, for the ledger."""

    @functools.cached_property
    def audio(self) -> set[str]:
        return set(filter(is_audio_name, self.names))

    def find(self, pattern: str) -> list[str]:
        """List the names whose last part matches the regular expression."""
        matches = re.compile(pattern).fullmatch
        return [name for name in self.names if matches(name.rpartition("/")[2])]


def get_folder(name: str) -> str:
    """Return a name's folder with its slash, or an empty string."""
    return name[: name.rfind("/") + 1]


def is_hidden(name: str) -> bool:
    return bool(re.search(r"(?:^|/)(?:\.(?!\.?/)|__MACOSX/)", name))
