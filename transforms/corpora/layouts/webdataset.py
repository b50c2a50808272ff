"""WebDataset: tar shards, in which the files of one sample share their name up to its first dot."""

from __future__ import annotations

from typing import Any

from transforms.corpora.containers import limits
from transforms.corpora.discovery.file_tree import FileTree, Metadata, get_folder
from transforms.corpora.discovery.input_set import prefix_errors
from transforms.corpora.layouts.base import Layout
from transforms.corpora.layouts.webdataset_writer import WRITER
from transforms.corpora.manifests.formats.json_lines import parse_object
from transforms.corpora.manifests.spans import mark_as_original
from transforms.utterance import escape_undecodable

_SIDE_FILE = r"(?i).+\.(txt|text|lab|json|cls)"
_TEXT_FIELDS = {"txt": "text", "text": "text", "lab": "text"}


def read_metadata(tree: FileTree) -> Metadata:
    """Give each side file to the audio of its own name, or else to all that shares its key."""
    if not tree.is_archive:
        return {}
    stems: dict[str, list[str]] = {}
    keys: dict[str, list[str]] = {}
    for name in tree.audio:
        stems.setdefault(name.rpartition(".")[0], []).append(name)
        keys.setdefault(_get_key(name), []).append(name)
    metadata: Metadata = {}
    for name in tree.find(_SIDE_FILE):
        stem, key = name.rpartition(".")[0], _get_key(name)
        if not (owners := stems.get(stem) or keys.get(key)):
            continue
        field = name[len(stem if stem in stems else key) + 1 :]
        with prefix_errors((text := tree.open_text(name)).url):
            text.read_bytes(limits.SIDE_FILE_BYTES)
            columns = _parse_side_file(field, "\n".join(text.lines()).strip())
        for owner in owners:
            earlier = metadata.get(owner, {})
            is_json = field.lower().endswith("json")
            metadata[owner] = columns | earlier if is_json else earlier | columns
    return metadata


def _get_key(name: str) -> str:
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
