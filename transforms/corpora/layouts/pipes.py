"""Parsing the pipe commands that recipes put in place of a file. None is ever run."""

import posixpath
import re
import shlex

_SHELL_SYNTAX = re.compile(r"[|;&<>$`*?(){}\n]")
_FILE = r"(?P<file>[^-\0][^\0]*)"
_FLAC_FLAG = r"(?:-[cds]+|--(?:decode|stdout|silent|totally-silent))\0"
_SPHERE_FLAG = r"(?:-f\0(?:wav|rif|sph)|-p|-c\0?(?P<channel>[12]))\0"
_DECODERS = {
    "flac": rf"(?:{_FLAC_FLAG})+{_FILE}\0(?:{_FLAC_FLAG})*",
    "sph2pipe": rf"(?:{_SPHERE_FLAG})*{_FILE}\0",
    "sox": rf"(?:-t\0\w+\0)?{_FILE}\0-t\0wav\0-\0(?:remix\0(?P<channel>[1-9]\d?)\0)?",
}


def parse_decode_command(command: str) -> tuple[str, int | None] | None:
    """Return the file and the channel, counted from 0, if the command only decodes them."""
    if _SHELL_SYNTAX.search(re.sub(r"'[^']*'|\"[^\"$`]*\"", "", command)) or len(command) > 10_000:
        return None
    try:
        program, *arguments = shlex.split(command)
    except ValueError:
        return None
    pattern = _DECODERS.get(posixpath.basename(program))
    if not pattern or not (match := re.fullmatch(pattern, "\0".join([*arguments, ""]))):
        return None
    channel = match.groupdict().get("channel")
    return match["file"], int(channel) - 1 if channel else None
