"""WebDataset: tar shards, in which the files of one sample share their name up to its first dot."""

from __future__ import annotations

import array
import io
import re
import tarfile
import tempfile
from typing import IO, Any

from transforms.corpora.containers import limits
from transforms.corpora.discovery.file_tree import FileTree, Metadata, get_folder
from transforms.corpora.discovery.input_set import prefix_errors
from transforms.corpora.export.exported import Destination, Exported, to_json
from transforms.corpora.export.splits import Split
from transforms.corpora.layouts.base import Layout, Writer
from transforms.corpora.manifests.columns import TEXT_COLUMNS
from transforms.corpora.manifests.formats.json_lines import parse_object
from transforms.corpora.manifests.spans import mark_as_original
from transforms.utterance import escape_undecodable

SHARD_BYTES = 1_000_000_000
"""This is a shard's size if its audio is 16-bit WAV. Shards are planned before any is encoded."""

_SAMPLE_OVERHEAD_BYTES = 3072
_TYPED_SAMPLES = 5
"""Hugging Face takes the types of all columns from so many samples at the start."""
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


def write(split: Split, destination: Destination) -> None:
    has_text = bool(split.columns.find(TEXT_COLUMNS))
    for name, positions in _plan_shards(split).items():
        with destination.create(name) as file, tarfile.open(fileobj=file, mode="w") as shard:
            for utterance in split.utterances(positions):
                _add_sample(shard, utterance, destination, has_text)


def _plan_shards(split: Split) -> dict[str, array.array[int]]:
    """Return the positions of each shard's rows, by the shard's name."""
    # A column that is null in all the first samples would get a type that holds nothing else.
    firsts = {
        position for name, position in split.first_values.items() if name in split.columns.names
    }
    leading = firsts if max(firsts, default=0) >= _TYPED_SAMPLES else set()
    shards, size = [array.array("I", sorted(leading, reverse=True))], 0.0
    for position, row in enumerate(split.read("duration_s", "sample_rate", "channels")):
        if position in leading:
            continue
        if size >= SHARD_BYTES:
            shards.append(array.array("I"))
            size = 0
        shards[-1].append(position)
        size += 2 * row["duration_s"] * row["sample_rate"] * row["channels"]
        size += _SAMPLE_OVERHEAD_BYTES
    return {f"shard-{number:06d}.tar": shard for number, shard in enumerate(shards)}


def _escape_key(name: str) -> str:
    """Replace dots, which would end the key, and the start of `__x__`, which readers pass over."""
    return re.sub(r"\.|^_(?=_)", "-", name)


def _add_sample(
    shard: tarfile.TarFile, utterance: Exported, destination: Destination, has_text: bool
) -> None:
    def add(field: str, file: IO[bytes]) -> None:
        member = tarfile.TarInfo(f"{utterance.name}.{field}")
        member.size = file.seek(0, io.SEEK_END)
        file.seek(0)
        shard.addfile(member, file)

    with tempfile.SpooledTemporaryFile(1 << 24, prefix="kpfcp-") as audio:
        recording = destination.encode(utterance, audio)
        add(destination.container, audio)
    fields = {"id": utterance.id, "duration": recording.seconds, "sample_rate": recording.rate}
    if has_text:  # readers need the same files in every sample
        add("txt", io.BytesIO((utterance.text or "").encode()))
    add("json", io.BytesIO(to_json(utterance.columns_for(recording) | fields).encode()))


_WRITER = Writer(
    write,
    lambda split: list(_plan_shards(split)),
    audio_folder=None,
    adapt_name=_escape_key,
    reserved=r"shard-\d+\.tar",
)
LAYOUT = Layout("WebDataset", read_metadata=read_metadata, write=_WRITER)
