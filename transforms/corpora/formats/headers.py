"""The names of a list's columns."""

from __future__ import annotations

from collections.abc import Sequence

from kpfcp_core.errors import InputError

KNOWN = ("path", "id", "start", "duration", "reference")
TITLE_LINES = 20
"""A header may stand below so many lines of something else."""

_NEMO = {"audio_filepath": "path", "offset": "start"}


def known_names(names: Sequence[str], audio: str = "path") -> list[str]:
    """Column names, with those that kpfcp understands in their plain spelling."""
    plain = [name.strip().lower() for name in names]
    if "audio_filepath" in plain:
        plain = [_NEMO[x] if x in _NEMO and _NEMO[x] not in plain else x for x in plain]
    return [
        new if new in KNOWN or new == audio else old.strip()
        for old, new in zip(names, plain, strict=True)
    ]


def parse_header(cells: Sequence[str], audio: str) -> list[str] | None:
    """The columns' names, if these cells are a header: one of them is `audio`."""
    names = known_names(cells, audio)
    if audio not in names:
        return None
    if not cells[names.index(audio)].islower():  # the whole header was capitalised
        names = [name.lower() for name in names]
    seen = set()
    for name in filter(None, names):
        if name in seen:
            raise InputError(f"the header has the column {name!r} twice")
        seen.add(name)
    return [name or f"unnamed_{at + 1}" for at, name in enumerate(names)]


def is_header(cells: Sequence[str], header: list[str], audio: str) -> bool:
    """Whether a row repeats the header, as where lists were joined."""
    names = zip(known_names(cells, audio), header, strict=False)
    return all(x.lower() == name.lower() for x, name in names if not name.startswith("unnamed_"))
