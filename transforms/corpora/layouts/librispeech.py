"""LibriSpeech: `SPLIT/SPEAKER/CHAPTER/`, with one `SPEAKER-CHAPTER.trans.txt` for its files."""

from __future__ import annotations

from collections.abc import Iterator

import pyarrow as pa

from transforms import storage
from transforms.audio.extensions import is_audio_name
from transforms.corpora.discovery.file_tree import Descriptions, FileTree, folder_of
from transforms.corpora.discovery.input_set import (
    InputSet,
    hash_json,
    id_from_path,
    prefix_errors,
    sibling_url,
)
from transforms.corpora.discovery.splits import split_of_folder
from transforms.corpora.layouts.base import Layout
from transforms.corpora.manifests.manifest_row import ManifestRow, rows_to_items
from transforms.corpora.manifests.text_file import TextFile


def read(found: InputSet, text: TextFile) -> bool:
    if not text.url.endswith(".trans.txt"):
        return False
    files = {
        id_from_path(x): x
        for x in storage.list_names(text.url.rpartition("/")[0])
        if is_audio_name(x)
    }
    rows = []
    for name, columns in _lines(text):
        source = sibling_url(text.url, files.get(name, f"{name}.flac"))
        rows.append(ManifestRow(name, source, hash_json(name, source), columns=dict(columns)))
    names = [name for row in rows[:1] for name in row.columns or ()]
    found.add_layout_columns(dict.fromkeys(names, pa.string()), text.url)
    found.recognised(text.url, "a chapter of LibriSpeech")
    found.parts.append(lambda: rows_to_items(rows, text.url))
    return True


def describe(tree: FileTree) -> Descriptions:
    tables = tree.matching(r".+\.trans\.txt")
    files = {id_from_path(name): name for name in sorted(tree.audio)} if tables else {}
    described: Descriptions = {}
    for table in tables:
        with prefix_errors((text := tree.text(table)).url):
            for name, columns in _lines(text):
                stem = folder_of(table) + name
                described[files.get(stem, f"{stem}.flac")] = dict(columns)
    return described


def _lines(text: TextFile) -> Iterator[tuple[str, dict[str, str]]]:
    above = ["", "", "", *text.url.replace("#", "/").split("/")][-4]
    split = {"split": above} if split_of_folder(above) else {}
    for _, line in text.filled_lines():
        name, *words = line.split(None, 1)
        speaker, chapter, *_ = [*name.split("-"), ""]
        yield name, {"text": "".join(words), "speaker": speaker, "chapter": chapter} | split


LAYOUT = Layout("LibriSpeech", read, describe=describe)
