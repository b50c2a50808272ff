"""Kaldi's scp files. Each line names a recording: a file, a place in an archive, or a pipe."""

import functools
import re
from collections import Counter
from collections.abc import Iterator
from typing import NamedTuple

from kpfcp_core.errors import InputError
from schemas.records import Decoding
from transforms import storage
from transforms.corpora.containers.embedded_audio import EmbeddedAudio, locate_kaldi_entry
from transforms.corpora.layouts.pipes import Pipe, parse_decode_command, parse_pipe
from transforms.corpora.layouts.relative_paths import RelativePathResolver
from transforms.corpora.manifests.read_manifest import describe_pipe
from transforms.corpora.manifests.text_file import TextFile

_OFFSET = re.compile(r"([0-9]{1,18})(\[.*\])?")
_MAY_PICK_CHANNEL = re.compile("sph2pipe|remix|channel|pan")


class Recording(NamedTuple):
    source: str
    key: str
    """This goes into the item's key, so it must not depend on the working folder."""
    channel: int | None = None
    problem: str | None = None
    embedded: EmbeddedAudio | None = None
    decoding: Decoding | None = None


class ScpFile:
    def __init__(self, text: TextFile, resolver: RelativePathResolver) -> None:
        self._text, self._resolver = text, resolver
        self._archives: dict[str, tuple[str, int]] = {}

    @functools.cached_property
    def has_channels(self) -> bool:
        """Say whether any pipe picks a channel."""
        lines = (line for _, line in self._text.numbered_lines() if line.endswith("|"))
        commands = (split_line(line)[1][:-1] for line in filter(_MAY_PICK_CHANNEL.search, lines))
        return any(x and x.channel is not None for x in map(parse_decode_command, commands))

    def read_recordings(self) -> Iterator[tuple[int, str, Recording]]:
        """Yield each line's number, name and recording."""
        url = self._text.url
        for number, line in self._text.numbered_lines():
            name, path = split_line(line)
            if not path:
                recording = Recording(url, url, problem=f"{url}, line {number}: it has no path")
            elif path[0] == "/" and path[-1] != "|" and ":" not in path:
                recording = Recording(source := self._resolver.resolve(path), source)
            elif not path.endswith("|"):
                recording = self._locate(Pipe(path), storage.resolve(path, url))
            else:
                try:
                    recording = self._locate(parse_pipe(path[:-1]), url)
                except InputError as error:
                    problem = f"{describe_pipe('line', number, path)} ({error})"
                    recording = Recording(url, url, problem=problem)
            yield number, name, recording

    def _locate(self, pipe: Pipe, key: str) -> Recording:
        decoding = Decoding(conversion=pipe.conversion) if pipe.conversion else None
        if ":" not in pipe.path or not (place := _parse_archive_path(pipe.path)):
            source = self._resolver.resolve(pipe.path)
            return Recording(source, key, pipe.channel, None, None, decoding)
        path, offset, part = place
        if path not in self._archives:
            url = self._resolver.resolve(path)
            self._archives[path] = url, storage.stat(url).size // max(self._entry_counts[path], 1)
        url, mean_size = self._archives[path]
        problem = f"its range {part} of the archive's entry is not applied" if part else None
        embedded = locate_kaldi_entry(url, offset, mean_size)
        return Recording(f"{url}#{offset}", key, pipe.channel, problem, embedded, decoding)

    @functools.cached_property
    def _entry_counts(self) -> Counter[str]:
        """Count the lines that name each archive, to guess their cost without opening it."""
        lines = (split_line(line)[1] for _, line in self._text.numbered_lines())
        pipes = (parse_decode_command(x[:-1]) if x.endswith("|") else Pipe(x) for x in lines)
        return Counter(pipe.path.rpartition(":")[0] for pipe in pipes if pipe)


def _parse_archive_path(text: str) -> tuple[str, int, str | None] | None:
    """Split `FILE:OFFSET[RANGE]`. As in Kaldi, the file may have any name."""
    head, bracket, part = text.rpartition("[") if text.endswith("]") else (text, "", "")
    path, _, offset = head.rpartition(":")
    match = _OFFSET.fullmatch(offset + bracket + part)
    return (path, int(match[1]), match[2]) if match and path else None


def split_line(line: str) -> tuple[str, str]:
    """Split a line of one of Kaldi's tables into its key and its value."""
    parts = line.split(None, 1)
    return parts[0], parts[1] if len(parts) > 1 else ""
