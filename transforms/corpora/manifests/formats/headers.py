"""Recognising a manifest's header, and normalising the names of its columns."""

import re
from collections.abc import Sequence

from kpfcp_core.errors import InputError

_KNOWN_COLUMNS = ("path", "id", "start", "duration", "reference")
TITLE_LINES = 20
"""A header may stand below so many lines of something else."""
NUMBERED = "path_N"
"""As an audio column, it stands for several with numbers: one file a microphone."""

_NEMO_NAMES = {"audio_filepath": "path", "offset": "start"}
_STEMS = ("path", "audio_filepath", "file", "wav", "audio", "mic", "microphone", "ch", "channel")
_NUMBERED = re.compile(rf"({'|'.join(_STEMS)})[ _-]?([0-9]{{1,3}})(?:[ _-](?:path|file))?")


def find_numbered_columns(names: Sequence[str]) -> list[str]:
    """Find two or more names like `path_0` or `mic1`, in the order of their numbers."""
    matches = {name: x for name in names if (x := _NUMBERED.fullmatch(name.strip().lower()))}
    for stem in _STEMS:
        if len(numbered := [name for name in matches if matches[name][1] == stem]) > 1:
            return sorted(numbered, key=lambda name: int(matches[name][2]))
    return []


def name_audio_column(names: Sequence[str], audio: str) -> str:
    """Return the audio column's name in this header. For `NUMBERED`, that is the first one's."""
    numbered = find_numbered_columns(names) if audio == NUMBERED else []
    return numbered[0].strip().lower() if numbered else audio


def normalise_names(names: Sequence[str], audio: str = "path") -> list[str]:
    """Return the names, with those that kpfcp understands in their standard spelling."""
    lower = [name.strip().lower() for name in names]
    if "audio_filepath" in lower:
        lower = [
            _NEMO_NAMES[x] if x in _NEMO_NAMES and _NEMO_NAMES[x] not in lower else x for x in lower
        ]
    return [
        new if new in _KNOWN_COLUMNS or new == audio else old.strip()
        for old, new in zip(names, lower, strict=True)
    ]


def parse_header(cells: Sequence[str], audio: str) -> list[str] | None:
    """Return the columns' names if these cells are a header: one of them is `audio`."""
    audio = name_audio_column(cells, audio)
    names = normalise_names(cells, audio)
    if audio not in names:
        return None
    if not cells[names.index(audio)].islower():  # the whole header was capitalised
        names = [name.lower() for name in names]
    seen = set()
    for name in filter(None, names):
        if name in seen:
            raise InputError(f"the header has the column {name!r} twice")
        seen.add(name)
    return [name or f"unnamed_{index + 1}" for index, name in enumerate(names)]


def is_header(cells: Sequence[str], header: list[str], audio: str) -> bool:
    """Say whether a row repeats the header, as where manifests were concatenated."""
    names = zip(normalise_names(cells, audio), header, strict=False)
    return all(x.lower() == name.lower() for x, name in names if not name.startswith("unnamed_"))
