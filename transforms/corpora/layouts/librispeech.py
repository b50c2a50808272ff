"""LibriSpeech: `SPLIT/SPEAKER/CHAPTER/`, with one `SPEAKER-CHAPTER.trans.txt` for its files."""

from collections.abc import Iterator

import pyarrow as pa

from transforms import storage
from transforms.audio.extensions import is_audio_name
from transforms.corpora.discovery.file_tree import FileTree, Metadata, get_folder
from transforms.corpora.discovery.input_set import (
    InputSet,
    hash_json,
    id_from_path,
    prefix_errors,
    sibling_url,
)
from transforms.corpora.discovery.splits import split_from_folder_name
from transforms.corpora.layouts.base import Layout
from transforms.corpora.layouts.described import describe_file
from transforms.corpora.manifests.manifest_row import ManifestRow, rows_to_items
from transforms.corpora.manifests.text_file import TextFile


def read(inputs: InputSet, text: TextFile) -> bool:
    if not text.url.endswith(".trans.txt"):
        return False
    siblings = storage.list_names(text.url.rpartition("/")[0])
    files = {id_from_path(name): name for name in siblings if is_audio_name(name)}
    rows = []
    described: Metadata = {}
    for number, name, columns in _parse_lines(text):
        describe_file(described, name, columns, number)
        source = sibling_url(text.url, files.get(name, f"{name}.flac"))
        rows.append(ManifestRow(name, source, hash_json(name, source), columns=dict(columns)))
    names = [name for row in rows[:1] for name in row.columns or ()]
    inputs.add_layout_columns(dict.fromkeys(names, pa.string()), text.url)
    inputs.note_found(text.url, "a chapter of LibriSpeech")
    inputs.parts.append(lambda: rows_to_items(rows, text.url))
    return True


def read_metadata(tree: FileTree) -> Metadata:
    transcripts = tree.find(r".+\.trans\.txt")
    files = {id_from_path(name): name for name in sorted(tree.audio)} if transcripts else {}
    metadata: Metadata = {}
    for transcript in transcripts:
        with prefix_errors((text := tree.open_text(transcript)).url):
            for number, name, columns in _parse_lines(text):
                stem = get_folder(transcript) + name
                describe_file(metadata, files.get(stem, f"{stem}.flac"), columns, number)
        tree.used.add(transcript)
    return metadata


def _parse_lines(text: TextFile) -> Iterator[tuple[int, str, dict[str, str]]]:
    split_folder = ["", "", "", *text.url.replace("#", "/").split("/")][-4]
    split = {"split": split_folder} if split_from_folder_name(split_folder) else {}
    for number, line in text.numbered_lines():
        name, *words = line.split(None, 1)
        speaker, chapter, *_ = [*name.split("-"), ""]
        yield number, name, {"text": "".join(words), "speaker": speaker, "chapter": chapter} | split


LAYOUT = Layout("LibriSpeech", read, read_metadata=read_metadata)
