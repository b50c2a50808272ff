"""Hugging Face's audiofolder: a `metadata.csv` or `.jsonl` whose `file_name` names the audio."""

import posixpath

import pyarrow as pa

from kpfcp_core.errors import InputError
from transforms.corpora.discovery.file_tree import FileTree, Metadata, get_folder
from transforms.corpora.discovery.input_set import InputSet, prefix_errors
from transforms.corpora.discovery.splits import split_from_folders
from transforms.corpora.export.exported import Destination, to_json
from transforms.corpora.export.splits import Split
from transforms.corpora.layouts.base import Layout, Writer
from transforms.corpora.layouts.described import describe_file
from transforms.corpora.manifests.formats import read_manifest_table
from transforms.corpora.manifests.formats.table import BadRow
from transforms.corpora.manifests.read_manifest import add_manifest_table, find_audio_columns
from transforms.corpora.manifests.spans import mark_as_original
from transforms.corpora.manifests.text_file import TextFile

_METADATA_PATTERN = r"metadata\.(csv|jsonl)(\.gz)?"
_MANIFEST = "metadata.jsonl"


def read(inputs: InputSet, text: TextFile) -> bool:
    """Read a metadata file that was named itself. It is a manifest, so its times cut the audio."""
    folder, _, name = text.url.rpartition("/")
    if not FileTree(folder, [name], TextFile).find(_METADATA_PATTERN) or not _is_metadata(text):
        return False
    manifest = read_manifest_table(text)
    if find_audio_columns(list(manifest.types)) != ["file_name"]:
        return False
    split = None if "split" in manifest.types else split_from_folders(text.url, folder)
    extra = {"split": split} if split else {}
    add_manifest_table(
        inputs, manifest, lambda row: row._replace(columns=(row.columns or {}) | extra)
    )
    inputs.add_layout_columns(dict.fromkeys(extra, pa.string()), text.url)
    inputs.note_found(text.url, "an audiofolder's metadata")
    return True


def read_metadata(tree: FileTree) -> Metadata:
    """Read the columns as Hugging Face does: each file is an utterance, and no column cuts it."""
    metadata: Metadata = {}
    for table in tree.find(_METADATA_PATTERN):
        if not _is_metadata(text := tree.open_text(table)):
            continue
        with prefix_errors(text.url):
            manifest = read_manifest_table(text, ("file_name",))
            names = {x: mark_as_original(x) for x in manifest.types if x != "file_name"}
            rows: Metadata = {}
            for number, row in manifest.rows():
                cells = row.cells if isinstance(row, BadRow) else row
                path = get_folder(table) + str(cells.get("file_name") or "").replace("\\", "/")
                name = posixpath.normpath(path)
                if not row.get("file_name"):
                    cause = row.cause if isinstance(row, BadRow) else "it has no `file_name`"
                    tree.add_bad_line(text.url, f"line {number}", cause, name)
                    continue
                if name in rows:
                    raise InputError(
                        f"line {number} lists {name} again: for a row each, name this file as the "
                        "input, in place of its folder"
                    )
                split = split_from_folders(f"{tree.url}/{name}", tree.url)
                rows[name] = {"split": split} if split and "split" not in names else {}
                rows[name] |= {new: row.get(old) for old, new in names.items()}
                describe_file(metadata, name, rows[name], number)
        if rows or tree.problems:
            tree.used.add(table)
    return metadata


def _is_metadata(text: TextFile) -> bool:
    return "file_name" in text.beginning.lower()


def write(split: Split, destination: Destination) -> None:
    with destination.open_lines(_MANIFEST) as add:
        for utterance in split.utterances():
            recording = destination.write_audio(utterance)
            row: dict[str, object] = {"file_name": destination.audio_file(utterance.name)}
            row |= {"id": utterance.id, "duration": recording.seconds}
            for name, value in utterance.columns_for(recording).items():
                # Hugging Face would take these for more audio files.
                if name == "audio" or name.endswith(("file_name", "file_names")):
                    while name in utterance.columns:
                        name += "_value"
                row[name] = value
            add(to_json(row))


_WRITER = Writer(
    write,
    lambda _: [_MANIFEST],
    audio_folder="",
    reserved=rf"{_METADATA_PATTERN}|metadata\.parquet",
    has_card=True,
)
LAYOUT = Layout("a Hugging Face audiofolder", read, read_metadata=read_metadata, write=_WRITER)
