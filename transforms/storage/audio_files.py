"""This module names the audio files that a dataset or an export holds for each input."""

import functools
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

from transforms.storage.naming import make_names_unique, to_collision_key, to_file_name


def name_method_folders(methods: Sequence[str]) -> dict[str, str]:
    """Give each of several methods a folder, ending in a slash. A single method needs none."""
    if len(methods) == 1:
        return {methods[0]: ""}
    wanted = [to_file_name(re.sub("[:/]", "-", method)) for method in methods]
    names = make_names_unique(wanted, key=to_collision_key)
    return {method: f"{name}/" for method, name in zip(methods, names, strict=True)}


@dataclass(frozen=True)
class AudioFiles:
    """This says where a dataset's audio files are, as paths from its folder."""

    container: str = "parquet"
    methods: tuple[str, ...] = ()
    """A job with a single method may leave this empty."""

    @classmethod
    def from_settings(cls, settings: Mapping[str, Any]) -> Self:
        return cls(settings.get("format", "parquet"), tuple(settings.get("methods", ())))

    @functools.cached_property
    def _folders(self) -> dict[str, str]:
        return name_method_folders(self.methods)

    def name_file(self, item_id: str, method: str) -> str:
        """Return the path of one method's WAV or FLAC file, which is named by the id."""
        return f"audio/{self._folders.get(method, '')}{to_file_name(item_id)}.{self.container}"

    def list_paths(self, item_id: str, copy_as: str | None) -> list[str]:
        """List the paths of an item's files. There are none if its audio is in a table."""
        if self.container in ("wav", "flac"):
            return [self.name_file(item_id, method) for method in self.methods or ("",)]
        return [f"audio/{copy_as}"] if copy_as else []
