"""WebDataset: tar shards, in which the files of one sample share their name up to its first dot."""

from __future__ import annotations

import io
import itertools
import re
import tarfile
import tempfile
from collections.abc import Iterable
from typing import IO, Any

from transforms.corpora import limits
from transforms.corpora.exported import Destination, Exported, to_json
from transforms.corpora.formats.json_lines import parse_object
from transforms.corpora.found import blaming
from transforms.corpora.layouts.base import Layout
from transforms.corpora.spans import as_description
from transforms.corpora.trees import Descriptions, Tree, folder_of
from transforms.storage.naming import Namer
from transforms.utterance import printable

SHARD_BYTES = 1_000_000_000

_SIDE_FILE = r"(?i).+\.(txt|text|lab|json|cls)"
_PLAIN = {"txt": "text", "text": "text", "lab": "text"}


def describe(tree: Tree) -> Descriptions:
    """A side file belongs to the audio of its own name, or else to all that shares its key."""
    if not tree.packed:
        return {}
    stems: dict[str, list[str]] = {}
    keys: dict[str, list[str]] = {}
    for name in tree.audio:
        stems.setdefault(name.rpartition(".")[0], []).append(name)
        keys.setdefault(_key(name), []).append(name)
    described: Descriptions = {}
    for name in tree.matching(_SIDE_FILE):
        stem, key = name.rpartition(".")[0], _key(name)
        if not (owners := stems.get(stem) or keys.get(key)):
            continue
        field = name[len(stem if stem in stems else key) + 1 :]
        with blaming((text := tree.text(name)).url):
            text.content(limits.SIDE_FILE_BYTES)
            columns = _columns(field, "\n".join(text.lines()).strip())
        for owner in owners:
            earlier = described.get(owner, {})
            is_json = field.lower().endswith("json")
            described[owner] = columns | earlier if is_json else earlier | columns
    return described


def _key(name: str) -> str:
    folder = folder_of(name)
    return folder + name[len(folder) :].partition(".")[0]


def _columns(field: str, content: str) -> dict[str, Any]:
    if field.lower().endswith("json") and content.startswith("{"):
        found = parse_object(content, "it")
        return {as_description(printable(name)): value for name, value in found.items()}
    return {_PLAIN.get(field.lower(), printable(field.removesuffix(".txt"))): content}


def write(utterances: Iterable[Exported], destination: Destination) -> None:
    utterances, namer = iter(utterances), Namer(as_files=True)
    for number, first in enumerate(utterances):
        with (
            destination.create(f"shard-{number:06d}.tar") as file,
            tarfile.open(fileobj=file, mode="w") as shard,
        ):
            for utterance in itertools.chain([first], utterances):
                # A dot would end the key, and readers pass over a name like `__x__`.
                key = namer.claim(re.sub(r"\.|^_(?=_)", "-", utterance.name))
                _add_sample(shard, key, utterance, destination)
                if file.tell() >= SHARD_BYTES:
                    break


def _add_sample(
    shard: tarfile.TarFile, key: str, utterance: Exported, destination: Destination
) -> None:
    def add(field: str, file: IO[bytes]) -> None:
        member = tarfile.TarInfo(f"{key}.{field}")
        member.size = file.seek(0, io.SEEK_END)
        file.seek(0)
        shard.addfile(member, file)

    with tempfile.SpooledTemporaryFile(1 << 24, prefix="kpfcp-") as audio:
        recording = destination.encode(utterance, audio)
        add(destination.container, audio)
    facts = {"id": utterance.id, "duration": recording.seconds, "sample_rate": recording.rate}
    if utterance.text is not None:
        add("txt", io.BytesIO((utterance.text or "").encode()))
    add("json", io.BytesIO(to_json(utterance.columns | facts).encode()))


LAYOUT = Layout("WebDataset", describe=describe, write=write)
