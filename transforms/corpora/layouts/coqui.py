"""Coqui's tables, which have a header: `audio_file|text|speaker_name`, or CML-TTS's names."""

import dataclasses
import posixpath

from transforms.corpora.discovery.file_tree import FileTree, Metadata, get_folder
from transforms.corpora.discovery.input_set import InputSet, prefix_errors
from transforms.corpora.layouts import tts_paths
from transforms.corpora.layouts.base import Layout
from transforms.corpora.layouts.described import describe_file
from transforms.corpora.layouts.renaming import rename_columns
from transforms.corpora.manifests import formats
from transforms.corpora.manifests.formats import delimited
from transforms.corpora.manifests.formats.table import BadRow, ManifestTable, Rows
from transforms.corpora.manifests.read_manifest import add_manifest_table
from transforms.corpora.manifests.spans import is_span_column
from transforms.corpora.manifests.text_file import TextFile

AUDIO_COLUMNS = ("audio_file", "wav_filename")


def read(inputs: InputSet, text: TextFile) -> bool:
    if not is_manifest(text):
        return False
    table, finder = _read_table(text), tts_paths.make_finder(inputs, text.url)

    def read_rows() -> Rows:
        for number, row in table.rows():
            if row.get("path"):
                row["path"] = finder.find(row["path"])
            yield number, row

    add_manifest_table(inputs, dataclasses.replace(table, rows=read_rows))
    inputs.note_found(text.url, "a table like Coqui's")
    return True


def read_metadata(tree: FileTree) -> Metadata:
    metadata: Metadata = {}
    for name in tree.find(r"metadata([-._].*)?\.(csv|txt)(\.gz)?"):
        folder = get_folder(name)
        if folder not in tree.audio_folders or not is_manifest(text := tree.open_text(name)):
            continue
        with prefix_errors(text.url):
            table, finder = _read_table(text), tts_paths.make_finder_in_tree(tree, folder)
            if any(is_span_column(x) and x != "duration" for x in table.types):
                continue  # its rows are segments, so it must be named as the input
            tree.used.add(name)
            for number, row in table.rows():
                cells = row.cells if isinstance(row, BadRow) else row
                found = posixpath.join(folder, finder.find(cells.get("path") or ""))
                path = posixpath.normpath(found.removeprefix(f"{tree.url}/"))
                if row.get("path"):
                    columns = {x: row.get(x) for x in table.types if x != "path"}
                    describe_file(metadata, path, columns, number)
                else:
                    cause = row.cause if isinstance(row, BadRow) else "it names no audio"
                    tree.add_bad_line(text.url, f"line {number}", cause, path)
    return metadata


def is_manifest(text: TextFile) -> bool:
    if formats.get_manifest_extension(text.url) not in ("csv", "tsv", "txt"):
        return False
    lines = text.beginning.split("\n")
    has_header = any(name in text.beginning[:2000].lower() for name in AUDIO_COLUMNS)
    header = has_header and delimited.find_header(lines, (*formats.AUDIO_COLUMNS, *AUDIO_COLUMNS))
    return bool(header and header.audio in AUDIO_COLUMNS)


def _read_table(text: TextFile) -> ManifestTable:
    table = delimited.read(text, AUDIO_COLUMNS)
    audio = next(name for name in AUDIO_COLUMNS if name in table.types)
    return rename_columns(table, {audio: "path", "speaker_name": "speaker"})


LAYOUT = Layout("Coqui", read, read_metadata=read_metadata, is_manifest=is_manifest)
