"""Ids that never collide, and file names that never leave their folder."""

from __future__ import annotations

import hashlib
import re
import unicodedata

_MAX_BYTES = 200
_ORDINARY = re.compile(r"\w[\w .~-]{0,99}(?:/\w[\w .~-]{0,99})*", re.ASCII)


def file_name(name: str) -> str:
    """An id as a relative path, without an extension. An ordinary id is unchanged."""
    return "/".join(_part(part) for part in name.split("/") if part) or "_"


def file_slot(name: str) -> str:
    """Some file systems take `A` and `a`, or two spellings of an accent, for one name."""
    if _ORDINARY.fullmatch(name):
        return name.lower()
    return unicodedata.normalize("NFC", file_name(name)).casefold()


def _part(part: str) -> str:
    part = "_" * len(part) if part in (".", "..") else re.sub(r"[\x00-\x1f\\]|::", "_", part)
    encoded = part.encode()
    if len(encoded) <= _MAX_BYTES:
        return part
    return encoded[:_MAX_BYTES].decode(errors="ignore") + hashlib.sha256(encoded).hexdigest()[:8]


class Namer:
    """Hands out ids, adding `~2`, `~3` to one that is taken."""

    def __init__(self, *, as_files: bool) -> None:
        self._as_files = as_files
        self._taken: set[str] = set()
        self._repeats: dict[str, int] = {}

    def claim(self, wanted: str) -> str:
        name = wanted
        while (slot := self._slot(name)) in self._taken:
            self._repeats[wanted] = self._repeats.get(wanted, 1) + 1
            name = f"{wanted}~{self._repeats[wanted]}"
        self._taken.add(slot)
        return name

    def _slot(self, name: str) -> str:
        return file_slot(name) if self._as_files else name
