"""The names of a list's columns."""

from __future__ import annotations

import re
from collections.abc import Sequence

from kpfcp_core.errors import InputError

KNOWN = ("path", "id", "start", "duration", "reference")
TITLE_LINES = 20
"""A header may stand below so many lines of something else."""
NUMBERED = "path_N"
"""As an audio column, it stands for several with numbers: one file a microphone."""

_NEMO = {"audio_filepath": "path", "offset": "start"}
_STEMS = ("path", "audio_filepath", "file", "wav", "audio", "mic", "microphone", "ch", "channel")
_NUMBERED = re.compile(rf"({'|'.join(_STEMS)})[ _-]?([0-9]{{1,3}})(?:[ _-](?:path|file))?")


def numbered_columns(names: Sequence[str]) -> list[str]:
    """Two or more like `path_0` or `mic1`, in the order of their numbers."""
    matches = {name: x for name in names if (x := _NUMBERED.fullmatch(name.strip().lower()))}
    for stem in _STEMS:
        if len(own := [name for name in matches if matches[name][1] == stem]) > 1:
            return sorted(own, key=lambda name: int(matches[name][2]))
    return []


def plain_name(names: Sequence[str], audio: str) -> str:
    """The audio column's name in this header. For `NUMBERED`, that of the first."""
    numbered = numbered_columns(names) if audio == NUMBERED else []
    return numbered[0].strip().lower() if numbered else audio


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
    audio = plain_name(cells, audio)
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
