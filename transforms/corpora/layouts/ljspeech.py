"""LJSpeech: `wavs/`, and a `metadata.csv` of `name|text|normalized text`, which quotes nothing."""

from collections.abc import Iterator

import pyarrow as pa

from kpfcp_core.errors import InputError
from transforms import storage
from transforms.corpora.discovery.file_tree import FileTree, Metadata, get_folder
from transforms.corpora.discovery.input_set import InputSet, hash_json, prefix_errors, sibling_url
from transforms.corpora.layouts.base import Layout
from transforms.corpora.layouts.ljspeech_writer import WRITER
from transforms.corpora.manifests.formats import delimited, get_manifest_extension
from transforms.corpora.manifests.manifest_row import ManifestRow, rows_to_items
from transforms.corpora.manifests.text_file import TextFile

_COLUMNS = ("text", "normalized_text")


def read(inputs: InputSet, text: TextFile) -> bool:
    if get_manifest_extension(text.url) != "csv" or not _is_metadata(text):
        return False
    if not storage.is_folder(sibling_url(text.url, "wavs")):
        return False

    def rows() -> Iterator[ManifestRow]:
        for name, columns in _parse_lines(text):
            source = sibling_url(text.url, _get_audio_path(name))
            yield ManifestRow(name, source, hash_json(name, source), columns=columns)

    inputs.add_layout_columns(dict.fromkeys(_COLUMNS, pa.string()), text.url)
    inputs.note_found(text.url, "LJSpeech")
    inputs.parts.append(lambda: rows_to_items(rows(), text.url))
    return True


def read_metadata(tree: FileTree) -> Metadata:
    metadata: Metadata = {}
    for table in tree.find(r"metadata\.csv(\.gz)?"):
        folder = get_folder(table)
        has_wavs = any(name.startswith(f"{folder}wavs/") for name in tree.audio)
        if has_wavs and _is_metadata(text := tree.open_text(table)):
            with prefix_errors(text.url):
                metadata |= {
                    folder + _get_audio_path(name): columns for name, columns in _parse_lines(text)
                }
    return metadata


def _is_metadata(text: TextFile) -> bool:
    lines = text.beginning.strip().split("\n")
    return "|" in lines[0] and not delimited.find_header(lines, ("path", "file_name"))


def _parse_lines(text: TextFile) -> Iterator[tuple[str, dict[str, str | None]]]:
    for number, line in text.numbered_lines():
        name, *texts = (cell.strip() for cell in line.split("|"))
        if not name and not any(texts):
            continue
        if not name or not texts or any(texts[len(_COLUMNS) :]):
            raise InputError(f"line {number} is not `name|text|normalized text`")
        yield name, dict.fromkeys(_COLUMNS) | dict(zip(_COLUMNS, texts, strict=False))


def _get_audio_path(name: str) -> str:
    return f"wavs/{name.removeprefix('wavs/').removesuffix('.wav')}.wav"


LAYOUT = Layout("LJSpeech", read, read_metadata=read_metadata, write=WRITER)
