"""LJSpeech: `wavs/`, and a `metadata.csv` of `name|text|normalized text`, which quotes nothing."""

from __future__ import annotations

from collections.abc import Iterator

import pyarrow as pa

from kpfcp_core.errors import InputError
from transforms import storage
from transforms.corpora.formats import delimited, list_extension
from transforms.corpora.found import Found, beside, blaming, digest
from transforms.corpora.layouts.base import Layout
from transforms.corpora.listed import Listed, items_of
from transforms.corpora.text import Text
from transforms.corpora.trees import Descriptions, Tree, folder_of

_COLUMNS = ("text", "normalized_text")


def read(found: Found, text: Text) -> bool:
    if list_extension(text.url) != "csv" or not _is_metadata(text):
        return False
    if not storage.is_folder(beside(text.url, "wavs")):
        return False

    def rows() -> Iterator[Listed]:
        for name, columns in _lines(text):
            source = beside(text.url, _audio(name))
            yield Listed(name, source, digest(name, source), columns=columns)

    found.add_layout_columns(dict.fromkeys(_COLUMNS, pa.string()), text.url)
    found.recognised(text.url, "LJSpeech")
    found.parts.append(lambda: items_of(rows(), text.url))
    return True


def describe(tree: Tree) -> Descriptions:
    described: Descriptions = {}
    for table in tree.matching(r"metadata\.csv(\.gz)?"):
        folder = folder_of(table)
        has_wavs = any(name.startswith(f"{folder}wavs/") for name in tree.audio)
        if has_wavs and _is_metadata(text := tree.text(table)):
            with blaming(text.url):
                described |= {folder + _audio(name): columns for name, columns in _lines(text)}
    return described


def _is_metadata(text: Text) -> bool:
    lines = text.beginning.strip().split("\n")
    return "|" in lines[0] and not delimited.find_header(lines, ("path", "file_name"))


def _lines(text: Text) -> Iterator[tuple[str, dict[str, str | None]]]:
    for number, line in text.filled_lines():
        name, *texts = (cell.strip() for cell in line.split("|"))
        if not name and not any(texts):
            continue
        if not name or not texts or any(texts[len(_COLUMNS) :]):
            raise InputError(f"line {number} is not `name|text|normalized text`")
        yield name, dict.fromkeys(_COLUMNS) | dict(zip(_COLUMNS, texts, strict=False))


def _audio(name: str) -> str:
    return f"wavs/{name.removeprefix('wavs/').removesuffix('.wav')}.wav"


LAYOUT = Layout("LJSpeech", read, describe=describe)
