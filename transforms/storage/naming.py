"""This module makes unique ids, and file names that cannot escape their folder."""

import hashlib
import re
import unicodedata
from collections.abc import Callable, Iterable, Sequence

_MAX_PART_BYTES = 200
_ORDINARY_ID = re.compile(r"\w[\w .~-]{0,99}(?:/\w[\w .~-]{0,99})*", re.ASCII)


def to_file_name(name: str) -> str:
    """Turn an id into a safe relative path, without an extension. An ordinary id is unchanged."""
    return "/".join(_escape_part(part) for part in name.split("/") if part) or "_"


def to_collision_key(name: str) -> str:
    """Return a key that is equal for ids whose files would collide on some file system.

    Some take `A` and `a`, or two encodings of an accent, for one name.
    """
    if _ORDINARY_ID.fullmatch(name):
        return name.lower()
    return unicodedata.normalize("NFC", to_file_name(name)).casefold()


def _escape_part(part: str) -> str:
    part = "_" * len(part) if part in (".", "..") else re.sub(r"[\x00-\x1f\\]|::", "_", part)
    encoded = part.encode()
    if len(encoded) <= _MAX_PART_BYTES:
        return part
    digest = hashlib.sha256(encoded).hexdigest()[:8]
    return encoded[:_MAX_PART_BYTES].decode(errors="ignore") + digest


def make_names_unique(
    wanted: Sequence[str],
    originals: Sequence[object] | None = None,
    key: Callable[[str], str] = str,
    *,
    separator: str = "~",
    taken: Iterable[str] = (),
) -> list[str]:
    """Return the wanted names, adding `~2`, `~3` and so on to any that is taken.

    Two names collide if they have the same `key`. If the wanted names are escaped forms of
    `originals`, those that needed no escape keep their names before the others get theirs.
    """
    allocator, names = NameAllocator(key, separator, taken), list(wanted)
    order: Iterable[int] = range(len(names))
    if originals is not None:
        order = sorted(order, key=lambda index: wanted[index] != originals[index])
    for index in order:
        names[index] = allocator.claim(wanted[index])
    return names


class NameAllocator:
    """An allocator hands out unique names, adding `~2`, `~3` and so on to one that is taken."""

    def __init__(
        self, key: Callable[[str], str] = str, separator: str = "~", taken: Iterable[str] = ()
    ) -> None:
        self._key, self._separator, self._taken = key, separator, set(taken)
        self._repeats: dict[str, int] = {}

    def __contains__(self, name: str) -> bool:
        return self._key(name) in self._taken

    def claim(self, wanted: str) -> str:
        name = wanted
        while (key := self._key(name)) in self._taken:
            self._repeats[wanted] = self._repeats.get(wanted, 1) + 1
            name = f"{wanted}{self._separator}{self._repeats[wanted]}"
        self._taken.add(key)
        return name
