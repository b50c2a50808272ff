"""Hugging Face's audiofolder: a `metadata.csv` or `.jsonl` whose `file_name` names the audio."""

from __future__ import annotations

import posixpath

import pyarrow as pa

from kpfcp_core.errors import InputError
from transforms.corpora.discovery.file_tree import Descriptions, FileTree, folder_of
from transforms.corpora.discovery.input_set import InputSet, prefix_errors
from transforms.corpora.discovery.splits import split_of_place
from transforms.corpora.export.exported import Destination, to_json
from transforms.corpora.export.splits import Split
from transforms.corpora.layouts.base import Layout, Writer
from transforms.corpora.manifests.formats import read_listing
from transforms.corpora.manifests.read_manifest import add_manifest_table, audio_column
from transforms.corpora.manifests.spans import as_description
from transforms.corpora.manifests.text_file import TextFile

_NAME = r"metadata\.(csv|jsonl)(\.gz)?"
_WRITTEN = "metadata.jsonl"


def read(found: InputSet, text: TextFile) -> bool:
    """Named itself, it is a list: its times cut the audio."""
    folder, _, name = text.url.rpartition("/")
    if not FileTree(folder, [name], TextFile).matching(_NAME) or not _is_metadata(text):
        return False
    listing = read_listing(text)
    if audio_column(list(listing.kinds)) != "file_name":
        return False
    split = None if "split" in listing.kinds else split_of_place(text.url, folder)
    more = {"split": split} if split else {}
    add_manifest_table(found, listing, lambda row: row._replace(columns=(row.columns or {}) | more))
    found.add_layout_columns(dict.fromkeys(more, pa.string()), text.url)
    found.recognised(text.url, "an audiofolder's metadata")
    return True


def describe(tree: FileTree) -> Descriptions:
    """As for Hugging Face, each file is an utterance, and no column cuts it."""
    described: Descriptions = {}
    for table in tree.matching(_NAME):
        if not _is_metadata(text := tree.text(table)):
            continue
        with prefix_errors(text.url):
            listing = read_listing(text, ("file_name",))
            names = {x: as_description(x) for x in listing.kinds if x != "file_name"}
            own: Descriptions = {}
            for number, row in listing.rows():
                if not row.get("file_name"):
                    raise InputError(f"line {number} has no `file_name`")
                path = folder_of(table) + str(row["file_name"]).replace("\\", "/")
                if (name := posixpath.normpath(path)) in own:
                    raise InputError(
                        f"line {number} lists {name} again: for a row each, name this file as the "
                        "input, in place of its folder"
                    )
                split = split_of_place(f"{tree.url}/{name}", tree.url)
                own[name] = {"split": split} if split and "split" not in names else {}
                own[name] |= {new: row.get(old) for old, new in names.items()}
        described |= own
    return described


def _is_metadata(text: TextFile) -> bool:
    return "file_name" in text.beginning.lower()


def write(split: Split, destination: Destination) -> None:
    with destination.open_lines(_WRITTEN) as add:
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
    lambda _: [_WRITTEN],
    audio_folder="",
    reserved=rf"{_NAME}|metadata\.parquet",
    has_card=True,
)
LAYOUT = Layout("a Hugging Face audiofolder", read, describe=describe, write=_WRITER)
