"""WebDataset: tar shards, in which the files of one sample share their name up to its first dot."""

from __future__ import annotations

import re
from typing import Any, NamedTuple

from kpfcp_core.errors import InputError
from transforms.corpora.containers import limits
from transforms.corpora.discovery.file_tree import FileTree, Metadata, get_folder
from transforms.corpora.discovery.input_set import prefix_errors
from transforms.corpora.layouts.base import Layout
from transforms.corpora.layouts.webdataset_writer import WRITER
from transforms.corpora.manifests.columns import TEXT_COLUMNS
from transforms.corpora.manifests.formats.json_lines import parse_object
from transforms.corpora.manifests.spans import mark_as_original
from transforms.utterance import escape_undecodable

_EXTENSIONS = ("txt", "text", "lab", "cls", "json")
_SIDE_FILE = rf"(?i).+\.({'|'.join(_EXTENSIONS)})"
_TEXT_FIELDS = {"txt": "text", "text": "text", "lab": "text"}


class _SideFile(NamedTuple):
    name: str
    owners: list[str]
    columns: dict[str, Any]

    @property
    def rank(self) -> int:
        """Where two files give a column, that of the lower rank counts."""
        return _EXTENSIONS.index(self.name.rpartition(".")[2].lower())


def read_metadata(tree: FileTree) -> Metadata:
    """Give each side file to the audio that it is named after, or else to all of its key.

    A file for the whole key gives no column that any audio of that key has from its own files:
    `talk.txt` beside `talk.1.txt` is the transcript of no one part.
    """
    if not tree.is_archive:
        return {}
    own, shared = _read_side_files(tree)
    metadata: Metadata = {}
    conflicts = _add_columns(metadata, own)
    tree.used.update(file.name for file in own)
    guesses = []
    for index, (name, owners, columns) in enumerate(shared):
        taken = {column for owner in owners for column in metadata.get(owner, ())}
        shared[index] = _SideFile(name, owners, {k: columns[k] for k in columns if k not in taken})
        if shared[index].columns:
            tree.used.add(name)
        if len(owners) > 1 and not shared[index].columns.keys().isdisjoint(TEXT_COLUMNS):
            guesses.append(name)
    conflicts += _add_columns(metadata, [file for file in shared if file.columns])
    if guesses:
        tree.warnings.append(
            f"in {tree.url}, {len(guesses)} transcripts are each given to several audio files, "
            f"whose names are the same up to the first dot, as is {guesses[0]}"
        )
    if conflicts:
        tree.warnings.append(
            f"in {tree.url}, {len(conflicts)} audio files have two different transcripts, and "
            f"one is passed over, as is {conflicts[0]}"
        )
    return metadata


def _read_side_files(tree: FileTree) -> tuple[list[_SideFile], list[_SideFile]]:
    """Read, in the archive's order, those that are named after audio and those of a whole key."""
    stems: dict[str, list[str]] = {}
    keys: dict[str, list[str]] = {}
    for name in tree.audio:
        stems.setdefault(name.rpartition(".")[0], []).append(name)
        keys.setdefault(get_key(name), []).append(name)
    own: list[_SideFile] = []
    shared: list[_SideFile] = []
    for name in tree.find(_SIDE_FILE):
        stem, key = name.rpartition(".")[0], get_key(name)
        while stem not in stems and stem not in tree.audio and len(stem) > len(key):
            stem = stem.rpartition(".")[0]
        named = [stem] if stem in tree.audio else stems.get(stem)
        owners, field = named or keys.get(key), name[len(stem) + 1 :]
        if not owners or re.match(r"\d+\.", field):  # a numbered part, whose audio is not here
            continue
        with prefix_errors((text := tree.open_text(name)).url):
            text.read_bytes(limits.SIDE_FILE_BYTES)
        try:
            columns = _parse_side_file(field, "\n".join(text.lines()).strip())
        except InputError as error:
            tree.used.add(name)
            for owner in owners:
                tree.add_bad_line(tree.url, name, error, owner)
        else:
            (own if named else shared).append(_SideFile(name, owners, columns))
    return own, shared


def _add_columns(metadata: Metadata, files: list[_SideFile]) -> list[str]:
    """Add the files' columns, and return the text files whose transcript gave way to another."""
    conflicts = []
    for name, owners, columns in sorted(files, key=lambda file: file.rank):
        is_json = name.lower().endswith("json")
        for owner in owners:
            earlier = metadata.get(owner, {})
            metadata[owner] = columns | earlier if is_json else earlier | (columns | earlier)
            if not is_json and "text" in columns and columns["text"] != metadata[owner]["text"]:
                conflicts.append(name)
    return conflicts


def get_key(name: str) -> str:
    folder = get_folder(name)
    return folder + name[len(folder) :].partition(".")[0]


def _parse_side_file(field: str, content: str) -> dict[str, Any]:
    if field.lower().endswith("json") and content.startswith("{"):
        fields = parse_object(content, "it")
        return {mark_as_original(escape_undecodable(name)): value for name, value in fields.items()}
    return {
        _TEXT_FIELDS.get(field.lower(), escape_undecodable(field.removesuffix(".txt"))): content
    }


LAYOUT = Layout("WebDataset", read_metadata=read_metadata, write=WRITER)
