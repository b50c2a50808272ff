"""The files of a folder or an archive, as a layout sees them."""

from __future__ import annotations

import functools
import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from transforms.audio.extensions import is_audio_name
from transforms.corpora.manifests.text_file import TextFile

Descriptions = dict[str, dict[str, Any]]
"""Columns, by the name of an audio file."""


@dataclass(frozen=True)
class FileTree:
    url: str
    names: list[str]
    """Relative, and without hidden files."""
    text: Callable[[str], TextFile]
    packed: bool = False

    @functools.cached_property
    def audio(self) -> set[str]:
        return set(filter(is_audio_name, self.names))

    def matching(self, pattern: str) -> list[str]:
        """The names whose last part matches."""
        matches = re.compile(pattern).fullmatch
        return [name for name in self.names if matches(name.rpartition("/")[2])]


def folder_of(name: str) -> str:
    """With its slash, or empty."""
    return name[: name.rfind("/") + 1]


def is_hidden(name: str) -> bool:
    return bool(re.search(r"(?:^|/)(?:\.(?!\.?/)|__MACOSX/)", name))
