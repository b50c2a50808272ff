"""Kaldi's data folders: `wav.scp`, and beside it `segments`, `text` and `utt2spk`."""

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
from transforms.corpora.discovery.splits import split_from_folder_name
from transforms.corpora.layouts.base import Layout
from transforms.corpora.layouts.kaldi_writer import WRITER
from transforms.corpora.layouts.pipes import parse_decode_command
from transforms.corpora.layouts.relative_paths import RelativePathResolver
from transforms.corpora.manifests.formats import get_manifest_extension
from transforms.corpora.manifests.manifest_row import ManifestRow, rows_to_items
from transforms.corpora.manifests.read_manifest import describe_pipe
from transforms.corpora.manifests.spans import Span, SpanParser
from transforms.corpora.manifests.text_file import TextFile

_BY_UTTERANCE = {"text": "text", "utt2spk": "speaker", "utt2lang": "language"}
_SIDE_FILES = ("segments", *_BY_UTTERANCE, "spk2gender")
_WAV_SCP = r"wav\.scp(\.gz)?"


def read(inputs: InputSet, text: TextFile) -> bool:
    if not (scp := find_scp(text)):
        return False
    name, side_files = scp.url.rpartition("/")[2], find_side_files(scp)
    split = None
    if _is_wav_scp(scp.url):
        split = split_from_folder_name(scp.url.split("/")[-2])
        for url in (sibling_url(scp.url, x) for x in _SIDE_FILES if x not in side_files):
            if os.path.islink(url):  # a rerun would take its rows for removed or changed
                raise InputError(f"{url} is a link to a file that is missing or unreachable")
    elif segments := _open_sibling(scp.url, "segments"):
        inputs.warn(f"{segments.url} is not read, since it belongs to wav.scp and not to {name}")
    folder = _DataFolder(scp, side_files, split)
    inputs.add_layout_columns(folder.types(), scp.url)
    inputs.note_found(scp.url, "Kaldi's " + ", ".join([name, *side_files]))
    inputs.parts.append(lambda: rows_to_items(folder.rows(), scp.url))
    return True


def find_scp(text: TextFile) -> TextFile | None:
    """Return the file itself if it is an scp file or, for a side file, the `wav.scp` beside it."""
    if text.url.rpartition("/")[2] in (*_SIDE_FILES, "spk2utt"):
        return _open_sibling(text.url, "wav.scp")
    return text if get_manifest_extension(text.url) == "scp" else None


def find_side_files(scp: TextFile) -> dict[str, TextFile]:
    """Return the side files that exist, by name. Only a `wav.scp` has any."""
    names = _SIDE_FILES if _is_wav_scp(scp.url) else ()
    return {name: text for name in names if (text := _open_sibling(scp.url, name))}


def _is_wav_scp(url: str) -> bool:
    return bool(re.fullmatch(_WAV_SCP, url.rpartition("/")[2]))


def _open_sibling(url: str, name: str) -> TextFile | None:
    urls = (sibling_url(url, name + suffix) for suffix in ("", ".gz"))
    return next(
        (TextFile(x) for x in urls if storage.stat(x).stamp and not storage.is_folder(x)), None
    )


class _Recording(NamedTuple):
    source: str
    key: str
    """This goes into the item's key, so it must not depend on the working folder."""
    channel: int | None = None
    problem: str | None = None


class _DataFolder:
    def __init__(self, scp: TextFile, side_files: dict[str, TextFile], split: str | None) -> None:
        self._scp, self._side_files, self._split = scp, side_files, split
        self._resolver = RelativePathResolver(scp.url)

    def types(self) -> dict[str, pa.DataType]:
        names = [column for name, column in _BY_UTTERANCE.items() if name in self._side_files]
        names += ["gender"] * ("spk2gender" in self._side_files) + ["split"] * bool(self._split)
        types = dict.fromkeys(names, pa.string())
        if "segments" in self._side_files:
            types |= {"recording": pa.string(), "start": pa.float64(), "duration": pa.float64()}
        return types | ({"channel": pa.int64()} if self._has_channels else {})

    def rows(self) -> Iterator[ManifestRow]:
        tables = {x: _read_table(text) for x, text in self._side_files.items() if x != "segments"}
        for name, recording, span, columns in self._read_utterances():
            columns |= {new: tables[x].get(name) for x, new in _BY_UTTERANCE.items() if x in tables}
            if "spk2gender" in tables:
                columns["gender"] = tables["spk2gender"].get(columns.get("speaker") or "")
            if self._split:
                columns["split"] = self._split
            if self._has_channels:
                columns["channel"] = span.channel
            key = hash_json(name, recording.key)
            yield ManifestRow(name, recording.source, key, span, columns, problem=recording.problem)

    @functools.cached_property
    def _has_channels(self) -> bool:
        pipes = (line for _, line in self._scp.numbered_lines() if line.endswith("|"))
        decoded = (parse_decode_command(line.split(None, 1)[-1][:-1]) for line in pipes)
        return any(x and x[1] is not None for x in decoded)

    def _read_utterances(self) -> Iterator[tuple[str, _Recording, Span, dict[str, Any]]]:
        if not (segments := self._side_files.get("segments")):
            for name, recording in read_recordings(self._scp, self._resolver):
                yield name, recording, Span(channel=recording.channel), {}
            return
        recordings: dict[str, _Recording] = {}
        for name, recording in read_recordings(self._scp, self._resolver):
            if recordings.setdefault(name, recording).source != recording.source:
                raise InputError(f"the recording {name!r} is listed twice")
        for name, parent, span in _read_segments(segments):
            missing = f"its recording {parent!r} is not in wav.scp"
            recording = recordings.get(parent) or _Recording(segments.url, parent, None, missing)
            span = span if span.channel is not None else span._replace(channel=recording.channel)
            columns = {"recording": parent, "start": span.start_s, "duration": span.duration_s}
            yield name, recording, span, columns


def read_recordings(
    scp: TextFile, resolver: RelativePathResolver
) -> Iterator[tuple[str, _Recording]]:
    """Yield the name and the recording on each line of an scp file."""
    for number, line in scp.numbered_lines():
        name, path = _split_line(line)
        if not path:
            raise InputError(f"line {number} has no `path`")
        if not path.endswith("|"):
            is_archived = re.search(r"\.ark:\d+(\[.*\])?$", path[-200:])
            problem = "it lies in a Kaldi archive, which is not read" if is_archived else None
            key = storage.resolve(path, scp.url)
            yield name, _Recording(resolver.resolve(path), key, None, problem)
        elif decoded := parse_decode_command(path[:-1]):
            yield name, _Recording(resolver.resolve(decoded[0]), scp.url, decoded[1])
        else:
            yield name, _Recording(scp.url, scp.url, None, describe_pipe("line", number, path))


def _read_segments(text: TextFile) -> Iterator[tuple[str, str, Span]]:
    names = ("id", "recording", "start", "end", "channel")

    def rows() -> Iterator[dict[str, Any]]:
        return (dict(zip(names, x.split(), strict=False)) for _, x in text.numbered_lines())

    spans = SpanParser(names, rows)
    with prefix_errors(text.url):
        for number, line in text.numbered_lines():
            if len(cells := line.split()) not in (4, 5):
                raise InputError(f"line {number} is not `utterance recording start end`")
            try:
                yield cells[0], cells[1], spans.parse(dict(zip(names, cells, strict=False)))
            except InputError as error:
                raise InputError(f"line {number}: {error}") from error


def _read_table(text: TextFile) -> dict[str, str]:
    table: dict[str, str] = {}
    with prefix_errors(text.url):
        for number, line in text.numbered_lines():
            name, value = _split_line(line)
            if table.setdefault(name, value) != value:
                raise InputError(f"line {number} gives {name!r} a second value")
    return table


def _split_line(line: str) -> tuple[str, str]:
    name, *rest = line.split(None, 1)
    return name, "".join(rest)


def find_manifests(tree: FileTree) -> list[str]:
    """Find each `wav.scp`, except in the parts that Kaldi's `split_data.sh` makes of a folder."""
    return [x for x in tree.find(_WAV_SCP) if not re.search(r"(^|/)split\d+(utt)?/\d+/", x)]


def list_side_files(url: str) -> list[str]:
    names = (*_SIDE_FILES, "spk2utt") if _is_wav_scp(url) else ()
    return [sibling_url(url, name + suffix) for name in names for suffix in ("", ".gz")]


LAYOUT = Layout("Kaldi", read, find_manifests, write=WRITER, side_files=list_side_files)
