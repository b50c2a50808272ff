"""Kaldi's data folders: `wav.scp`, and beside it `segments`, `text` and `utt2spk`."""

from __future__ import annotations

import functools
import os
import re
from collections.abc import Iterator
from typing import Any, NamedTuple

import pyarrow as pa

from kpfcp_core.errors import InputError
from transforms import storage
from transforms.corpora.discovery.file_tree import FileTree
from transforms.corpora.discovery.input_set import InputSet, hash_json, prefix_errors, sibling_url
from transforms.corpora.discovery.splits import split_of_folder
from transforms.corpora.layouts.base import Layout
from transforms.corpora.layouts.kaldi_writer import WRITER
from transforms.corpora.layouts.pipes import decoded_file
from transforms.corpora.layouts.relative_paths import RelativePathResolver
from transforms.corpora.manifests.formats import list_extension
from transforms.corpora.manifests.manifest_row import ManifestRow, rows_to_items
from transforms.corpora.manifests.read_manifest import pipe_problem
from transforms.corpora.manifests.spans import Span, Spans
from transforms.corpora.manifests.text_file import TextFile

_BY_UTTERANCE = {"text": "text", "utt2spk": "speaker", "utt2lang": "language"}
_SIDE_FILES = ("segments", *_BY_UTTERANCE, "spk2gender")
_WAV_SCP = r"wav\.scp(\.gz)?"


def read(found: InputSet, text: TextFile) -> bool:
    name = text.url.rpartition("/")[2]
    if name in (*_SIDE_FILES, "spk2utt") and (scp := _side_file(text.url, "wav.scp")):
        text, name = scp, "wav.scp"
    elif list_extension(name) != "scp":
        return False
    named = _SIDE_FILES if re.fullmatch(_WAV_SCP, name) else ()
    sides = {x: side for x in named if (side := _side_file(text.url, x))}
    for url in (sibling_url(text.url, x) for x in named if x not in sides and not found.version_1):
        if os.path.islink(url):  # without it, a rerun would take its rows for removed or changed
            raise InputError(f"{url} is a link to a file that is missing or unreachable")
    if found.version_1:
        if "segments" in sides:
            found.warn(
                f"{sides['segments'].url} is not read, since this dataset was begun with whole "
                "recordings. For the segments, choose another folder or use --overwrite"
            )
        sides = {}
    elif not named and (segments := _side_file(text.url, "segments")):
        found.warn(f"{segments.url} is not read, since it belongs to wav.scp and not to {name}")
    split = split_of_folder(text.url.split("/")[-2]) if named and not found.version_1 else None
    folder = _DataFolder(text, sides, split, found.version_1)
    found.add_layout_columns(folder.kinds(), text.url)
    found.recognised(text.url, "Kaldi's " + ", ".join([name, *sides]))
    found.parts.append(lambda: rows_to_items(folder.rows(), text.url, version_1=found.version_1))
    return True


def _side_file(url: str, name: str) -> TextFile | None:
    urls = (sibling_url(url, name + suffix) for suffix in ("", ".gz"))
    return next(
        (TextFile(x) for x in urls if storage.stat(x).stamp and not storage.is_folder(x)), None
    )


class _Recording(NamedTuple):
    source: str
    known_as: str
    """Its part of the key, which must not depend on the working folder."""
    channel: int | None = None
    problem: str | None = None


class _DataFolder:
    def __init__(
        self, scp: TextFile, sides: dict[str, TextFile], split: str | None, version_1: bool
    ) -> None:
        self._scp, self._sides, self._split, self._version_1 = scp, sides, split, version_1
        self._places = RelativePathResolver(scp.url, manifest_first=version_1)

    def kinds(self) -> dict[str, pa.DataType]:
        names = [column for name, column in _BY_UTTERANCE.items() if name in self._sides]
        names += ["gender"] * ("spk2gender" in self._sides) + ["split"] * bool(self._split)
        kinds = dict.fromkeys(names, pa.string())
        if "segments" in self._sides:
            kinds |= {"recording": pa.string(), "start": pa.float64(), "duration": pa.float64()}
        return kinds | ({"channel": pa.int64()} if self._has_channels else {})

    def rows(self) -> Iterator[ManifestRow]:
        tables = {x: _table(side) for x, side in self._sides.items() if x != "segments"}
        for name, recording, span, columns in self._utterances():
            columns |= {new: tables[x].get(name) for x, new in _BY_UTTERANCE.items() if x in tables}
            if "spk2gender" in tables:
                columns["gender"] = tables["spk2gender"].get(columns.get("speaker") or "")
            if self._split:
                columns["split"] = self._split
            if self._has_channels:
                columns["channel"] = span.channel
            key = hash_json(name, recording.known_as)
            yield ManifestRow(name, recording.source, key, span, columns, problem=recording.problem)

    @functools.cached_property
    def _has_channels(self) -> bool:
        pipes = (line for _, line in self._scp.filled_lines() if line.endswith("|"))
        decoded = (decoded_file(line.split(None, 1)[-1][:-1]) for line in pipes)
        return not self._version_1 and any(x and x[1] is not None for x in decoded)

    def _utterances(self) -> Iterator[tuple[str, _Recording, Span, dict[str, Any]]]:
        if not (segments := self._sides.get("segments")):
            for name, recording in self._recordings():
                yield name, recording, Span(channel=recording.channel), {}
            return
        recordings: dict[str, _Recording] = {}
        for name, recording in self._recordings():
            if recordings.setdefault(name, recording).source != recording.source:
                raise InputError(f"the recording {name!r} is listed twice")
        for name, parent, span in _segments(segments):
            missing = f"its recording {parent!r} is not in wav.scp"
            recording = recordings.get(parent) or _Recording(segments.url, parent, None, missing)
            span = span if span.channel is not None else span._replace(channel=recording.channel)
            columns = {"recording": parent, "start": span.start_s, "duration": span.duration_s}
            yield name, recording, span, columns

    def _recordings(self) -> Iterator[tuple[str, _Recording]]:
        url = self._scp.url
        for number, line in self._scp.filled_lines():
            name, path = _pair(line)
            if not path:
                raise InputError(f"line {number} has no `path`")
            if not path.endswith("|"):
                archived = re.search(r"\.ark:\d+(\[.*\])?$", path[-200:])
                problem = "it lies in a Kaldi archive, which is not read" if archived else None
                known_as = storage.resolve(path, url)
                yield name, _Recording(self._places.resolve(path), known_as, None, problem)
            elif decoded := decoded_file(path[:-1]):
                yield name, _Recording(self._places.resolve(decoded[0]), url, decoded[1])
            else:
                yield name, _Recording(url, url, None, pipe_problem("line", number, path))


def _segments(text: TextFile) -> Iterator[tuple[str, str, Span]]:
    names = ("id", "recording", "start", "end", "channel")

    def rows() -> Iterator[dict[str, Any]]:
        return (dict(zip(names, x.split(), strict=False)) for _, x in text.filled_lines())

    spans = Spans(names, rows)
    with prefix_errors(text.url):
        for number, line in text.filled_lines():
            if len(cells := line.split()) not in (4, 5):
                raise InputError(f"line {number} is not `utterance recording start end`")
            try:
                yield cells[0], cells[1], spans.of(dict(zip(names, cells, strict=False)))
            except InputError as error:
                raise InputError(f"line {number}: {error}") from error


def _table(text: TextFile) -> dict[str, str]:
    table: dict[str, str] = {}
    with prefix_errors(text.url):
        for number, line in text.filled_lines():
            name, value = _pair(line)
            if table.setdefault(name, value) != value:
                raise InputError(f"line {number} gives {name!r} a second value")
    return table


def _pair(line: str) -> tuple[str, str]:
    name, *rest = line.split(None, 1)
    return name, "".join(rest)


def manifests(tree: FileTree) -> list[str]:
    """Not the parts that Kaldi's `split_data.sh` makes of a folder."""
    return [x for x in tree.matching(_WAV_SCP) if not re.search(r"(^|/)split\d+(utt)?/\d+/", x)]


def side_files(url: str) -> list[str]:
    names = (*_SIDE_FILES, "spk2utt") if re.fullmatch(_WAV_SCP, url.rpartition("/")[2]) else ()
    return [sibling_url(url, name + suffix) for name in names for suffix in ("", ".gz")]


LAYOUT = Layout("Kaldi", read, manifests, write=WRITER, side_files=side_files)
