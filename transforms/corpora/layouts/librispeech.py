"""LibriSpeech: `SPLIT/SPEAKER/CHAPTER/`, with one `SPEAKER-CHAPTER.trans.txt` for its files."""

from __future__ import annotations

from collections.abc import Iterator

import pyarrow as pa

from transforms import storage
from transforms.audio.extensions import is_audio_name
from transforms.corpora.found import Found, beside, blaming, digest, id_of
from transforms.corpora.layouts.base import Layout
from transforms.corpora.listed import Listed, items_of
from transforms.corpora.splits import split_of_folder
from transforms.corpora.text import Text
from transforms.corpora.trees import Descriptions, Tree, folder_of


def read(found: Found, text: Text) -> bool:
    if not text.url.endswith(".trans.txt") or found.version_1:
        return False
    files = {id_of(x): x for x in storage.names(text.url.rpartition("/")[0]) if is_audio_name(x)}
    rows = []
    for name, columns in _lines(text):
        source = beside(text.url, files.get(name, f"{name}.flac"))
        rows.append(Listed(name, source, digest(name, source), columns=dict(columns)))
    names = [name for row in rows[:1] for name in row.columns or ()]
    found.add_layout_columns(dict.fromkeys(names, pa.string()), text.url)
    found.recognised(text.url, "a chapter of LibriSpeech")
    found.parts.append(lambda: items_of(rows, text.url))
    return True


def describe(tree: Tree) -> Descriptions:
    tables = tree.matching(r".+\.trans\.txt")
    files = {id_of(name): name for name in sorted(tree.audio)} if tables else {}
    described: Descriptions = {}
    for table in tables:
        with blaming((text := tree.text(table)).url):
            for name, columns in _lines(text):
                stem = folder_of(table) + name
                described[files.get(stem, f"{stem}.flac")] = dict(columns)
    return described


def _lines(text: Text) -> Iterator[tuple[str, dict[str, str]]]:
    above = ["", "", "", *text.url.replace("#", "/").split("/")][-4]
    split = {"split": above} if split_of_folder(above) else {}
    for _, line in text.filled_lines():
        name, *words = line.split(None, 1)
        speaker, chapter, *_ = [*name.split("-"), ""]
        yield name, {"text": "".join(words), "speaker": speaker, "chapter": chapter} | split


LAYOUT = Layout("LibriSpeech", read, describe=describe)
