"""Understanding the pipe commands that recipes put in place of a file. None is ever run."""

import os
import posixpath
import re
import shlex
from collections.abc import Iterable
from typing import NamedTuple

from kpfcp_core.errors import InputError
from schemas.records import Conversion
from transforms.corpora.layouts.pipe_programs import PROGRAMS, STDIN, Action, Stage

_MAX_CHARACTERS = 10_000
_SILENCED = re.compile(r"(?<=\s)(?:2>|<) ?/dev/null(?![^\s|])")
_TOKEN = re.compile(r"""(?:[^\s|<'"\\]|'[^']*'|"(?:[^"\\]|\\.)*"|\\.)++|\S""")
_NOT_PLAIN = re.compile(r"""['"\\;&<>$`*?(){}~#]""")
_LITERAL = re.compile(r"""\\.|'[^']*'|"(?:[^"\\$`]|\\.)*\"""")
_SHELL_SYNTAX = re.compile(r"""['"\\;&<>$`*?(){}]|^#""")
_VARIABLE_FOLDER = re.compile(r"^\$(?:\w+|\{\w+\})(?=/)")


class Pipe(NamedTuple):
    """This is the audio that a pipe would write."""

    path: str
    channel: int | None = None
    """It is counted from 0."""
    conversion: Conversion | None = None


def parse_pipe(command: str) -> Pipe:
    """Parse a command that only decodes, resamples, or picks or mixes down channels.

    For any other, raise InputError with the part that cannot be followed.
    """
    if len(command) > _MAX_CHARACTERS:
        raise InputError(f"it is longer than {_MAX_CHARACTERS:,} characters")
    stages = [_parse_stage(words) for words in _split_stages(command)]
    files = [file for stage in stages for file in stage.files]
    if any(len(x.files) != 1 for x in stages) or STDIN in files[:1] or set(files[1:]) - {STDIN}:
        raise InputError("it does not read exactly one file")
    return _combine(files[0], (action for stage in stages for action in stage.actions))


def parse_decode_command(command: str) -> Pipe | None:
    """Do as `parse_pipe` does, but return None for a command that does more."""
    try:
        return parse_pipe(command)
    except InputError:
        return None


def _split_stages(command: str) -> list[list[str]]:
    """Return each program's words, unquoted as a shell would. `< FILE` becomes a stage of `cat`."""
    if not _NOT_PLAIN.search(command):
        return [stage.split() for stage in command.split("|")]
    stages: list[list[str]] = [[]]
    tokens = iter(_TOKEN.findall(_SILENCED.sub("", command)))
    for token in tokens:
        if token == "|":
            stages.append([])
        elif token == "<":
            stages.insert(-1, ["cat", _unquote(next(tokens, STDIN))])
        else:  # where a program is installed does not matter
            stages[-1].append(_unquote(token if stages[-1] else _VARIABLE_FOLDER.sub("", token)))
    return stages


def _unquote(token: str) -> str:
    if not _NOT_PLAIN.search(token):
        return token
    if _SHELL_SYNTAX.search(_LITERAL.sub("_", token)):
        raise InputError(f"only a shell could evaluate `{token}`")
    word = "".join(shlex.split(token))
    return os.path.expanduser(word) if token.startswith("~/") else word


def _parse_stage(words: list[str]) -> Stage:
    program = posixpath.basename(words[0]) if words else ""
    if program not in PROGRAMS:
        raise InputError(f"`{program}` is none of {', '.join(PROGRAMS)}")
    return PROGRAMS[program](words[1:])


def _combine(path: str, actions: Iterable[tuple[Action, int]]) -> Pipe:
    """Reduce what the stages do, in order, to one channel and one conversion."""
    channel: int | None = None
    conversion = Conversion()
    for action, value in actions:
        rate = conversion.get("sample_rate")
        channels = conversion.get("channels", None if channel is None else 1)
        if action == "resample":
            if rate and rate < value:
                raise InputError(f"its loss of band at {rate} Hz is not applied")
            conversion["sample_rate"] = value
        elif action == "expect_rate":
            if (rate or conversion.setdefault("source_rate", value)) != value:
                raise InputError(f"its change of speed, to {value} Hz, is not applied")
        elif action == "expect_channels":
            if (channels or conversion.setdefault("source_channels", value)) != value:
                raise InputError(f"its reading of the audio as {value} channels is not applied")
        elif channels is not None:  # nothing is left to pick or to mix
            if (channels, value) != ((1, 0) if action == "pick" else (value, value)):
                raise InputError("its second change of channels is not applied")
        elif action == "pick":
            channel = value
        else:
            conversion["channels"] = value
            if action == "weighted_mix":
                conversion["is_weighted"] = True
    return Pipe(path, channel, conversion or None)
