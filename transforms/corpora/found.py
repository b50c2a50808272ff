"""What a search for inputs yields, and what a file's name and size tell about it."""

from __future__ import annotations

import hashlib
import json
import posixpath
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

from kpfcp_core.errors import InputError
from schemas.records import Item
from transforms.utterance import printable

if TYPE_CHECKING:
    import pyarrow as pa

_BYTES_A_SECOND = {
    **dict.fromkeys(
        [
            "wav",
            "wave",
            "rf64",
            "bwf",
            "w64",
            "aif",
            "aiff",
            "aifc",
            "au",
            "snd",
            "caf",
            "sph",
            "nist",
            "wv1",
            "wv2",
        ],
        32_000,
    ),
    **dict.fromkeys(["flac", "ape", "wv", "shn"], 18_000),
    **dict.fromkeys(
        [
            "mp3",
            "mp2",
            "ogg",
            "oga",
            "opus",
            "spx",
            "m4a",
            "m4b",
            "mp4",
            "aac",
            "ac3",
            "wma",
            "amr",
            "3gp",
            "webm",
            "mka",
        ],
        4_000,
    ),
}
_OVERHEAD_S = 0.5


@dataclass
class Found:
    items: list[Item] = field(default_factory=list)
    columns: dict[str, pa.DataType] = field(default_factory=dict)
    """The types of the lists' own columns."""
    passed_over: int = 0

    def add_column(self, name: str, kind: pa.DataType, url: str) -> None:
        earlier = self.columns.setdefault(name, kind)
        if str(earlier) == "null":
            self.columns[name] = kind
        elif earlier != kind and str(kind) != "null":
            raise InputError(f"{url}: the column {name!r} is {kind}, and {earlier} in another list")


def extension(url: str) -> str:
    return posixpath.splitext(url)[1][1:].lower()


def is_audio_name(url: str) -> bool:
    return extension(url) in _BYTES_A_SECOND


def id_of(path: str) -> str:
    """A relative path without its extension. The `.5` of `take.5` is not one."""
    stem, suffix = posixpath.splitext(path)
    return printable(path if suffix[1:].isdigit() else stem)


def guess_seconds(url: str, size: float, duration_s: float | None = None) -> float:
    """The work that an input is, without opening it."""
    seconds = duration_s or size / _BYTES_A_SECOND.get(extension(url), _BYTES_A_SECOND["flac"])
    return round(seconds + _OVERHEAD_S, 3)


def digest(*values: Any) -> str:
    return hashlib.sha256(json.dumps(values, default=str).encode()).hexdigest()[:20]
