"""Reading the audio in tar and zip files into items, with the columns that their layout gives."""

import contextlib
import io
import itertools
import json
import os
import pickle
import posixpath
import re
import tempfile
import weakref
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from kpfcp_core.errors import InputError
from schemas.records import Item
from transforms import storage
from transforms.corpora import layouts
from transforms.corpora.containers import limits
from transforms.corpora.containers.archives import Archive, Member
from transforms.corpora.discovery.file_tree import FileTree, is_hidden
from transforms.corpora.discovery.input_set import InputSet, guess_seconds, hash_json, id_from_path
from transforms.corpora.discovery.repeats import RepeatCounter
from transforms.corpora.discovery.splits import split_from_folders, split_from_path
from transforms.corpora.layouts import webdataset
from transforms.corpora.manifests.columns import ColumnTypes
from transforms.corpora.manifests.text_file import TextFile
from transforms.utterance import escape_undecodable

_EXTENSION = re.compile(r"(?i)\.(tar|tar\.gz|tgz|zip)$")


def add_archives(inputs: InputSet, infos: list[storage.FileInfo], root: str | None = None) -> None:
    """Add archives that were named together, or found below `root`, reading one at a time."""
    described = layouts.add_described_archives(inputs, [info.url for info in infos])
    if not (infos := [info for info in infos if info.url not in described]):
        return
    spool, column_types, ids, ids_collide = _ItemSpool(), ColumnTypes(), RepeatCounter(), False
    scanned = InputSet(ledger=inputs.ledger)
    for info in infos:
        items = _read_archive(scanned, info, root or posixpath.dirname(info.url))
        column_types.add(item.columns or {} for item in items)
        ids_collide |= max(ids.count(list({item.id for item in items})), default=0) > 1
        spool.add(items)
    inputs.add_layout_columns(column_types.types, infos[0].url)
    if len(infos) == 1:
        inputs.notes += scanned.notes
    else:
        inputs.note_found(root or infos[0].url, f"{len(infos)} archives, as in WebDataset")
        inputs.notes += [note for note in scanned.notes if note.startswith("Warning")]
    prefix_length = posixpath.commonprefix([info.url for info in infos]).rfind("/") + 1

    def stream() -> Iterator[Item]:
        for item in spool:
            name = item.id
            if ids_collide:  # the archive's name tells them apart
                stem = _EXTENSION.sub("", (item.archive or "")[prefix_length:])
                name = f"{escape_undecodable(stem)}/{name}"
            yield replace(item, id=name, columns=column_types.convert(item.columns or {}) or None)

    inputs.parts.append(stream)


def _read_archive(inputs: InputSet, info: storage.FileInfo, root: str) -> list[Item]:
    url = info.url
    with contextlib.closing(Archive(url)) as archive:
        members = archive.list_members()
        copies: dict[str, list[Member | str]] = {}
        for name, member in members:
            if not is_hidden(name):
                copies.setdefault(name, []).append(member)
        tree = _build_tree(archive, {name: x[-1] for name, x in copies.items()})
        metadata = layouts.read_metadata(inputs, tree)
        repeated = _read_repeated_samples(archive, copies, tree) if tree.used else {}
    if not metadata:
        inputs.note_found(url, f"an archive of {len(tree.audio)} audio files")
    if unread := layouts.find_manifests(tree):
        inputs.warn(f"{url} holds {unread[0]}, which is read only once it is unpacked")
    inputs.ledger.mark_audio(url)
    sizes = {name: x.size if isinstance(x, Member) else 0 for name, x in members}
    unread_names = sizes.keys() - tree.audio - tree.used
    inputs.ledger.add_unread_members(url, {name: sizes[name] for name in sorted(unread_names)})

    items, seen, split = [], Counter[str](), split_from_path(url, root)
    for name, member in members:
        if name not in tree.audio:
            continue
        seen[name] += 1
        member_split = split_from_folders(f"/{name}", "") or split
        columns = ({"split": member_split} if member_split else {}) | repeated.get(
            (name, seen[name]), metadata.get(name, {})
        )
        is_readable = isinstance(member, Member)
        items.append(
            Item(
                id=id_from_path(name),
                source=f"{url}#{escape_undecodable(name)}",
                key=hash_json(url, name, seen[name]),
                stamp=hash_json(info.stamp, columns),
                cost_s=guess_seconds(name, member.size if isinstance(member, Member) else 0),
                columns=columns,
                problem=None if is_readable else str(member),
                archive=url,
                member=json.dumps(member) if is_readable else None,
            )
        )
        items[-1] = tree.apply_problem(name, items[-1])
    return items


def _build_tree(archive: Archive, members: dict[str, Member | str]) -> FileTree:
    def open_text(name: str) -> TextFile:
        if isinstance(member := members[name], str):
            raise InputError(f"{archive.url}#{name}: {member}")
        archive.copy(member, data := io.BytesIO(), limits.MANIFEST_IN_ARCHIVE_BYTES)
        return TextFile(f"{archive.url}#{name}", data.getvalue())

    return FileTree(archive.url, list(members), open_text, is_archive=True)


def _read_repeated_samples(
    archive: Archive, copies: dict[str, list[Member | str]], tree: FileTree
) -> dict[tuple[str, int], dict[str, Any]]:
    """Where names repeat, as in joined shards, pair the nth audio with the nth of its side files.

    Return the columns by the audio's name and its count from 1.
    """
    counts = {webdataset.get_key(x): len(copies[x]) for x in tree.audio if len(copies[x]) > 1}
    names = [x for x in copies if x in tree.audio or x in tree.used] if counts else []
    names = [x for x in names if webdataset.get_key(x) in counts]
    for name in names:
        if name in tree.used and len(copies[name]) != (count := counts[webdataset.get_key(name)]):
            raise InputError(
                f"{archive.url} holds {len(copies[name])} of {name}, for {count} audio files of "
                "one name, so it is not clear which is described"
            )
    columns: dict[tuple[str, int], dict[str, Any]] = {}
    for index in itertools.count():
        if not (names := [name for name in names if len(copies[name]) > index]):
            break
        layer = _build_tree(archive, {name: copies[name][index] for name in names})
        columns.update({(x, index + 1): row for x, row in webdataset.read_metadata(layer).items()})
    return columns


class _ItemSpool:
    """This keeps items on disk, so that no archive need be listed twice."""

    def __init__(self) -> None:
        self._file = tempfile.SpooledTemporaryFile(1 << 22, prefix="kpfcp-")  # noqa: SIM115
        self._starts: list[int] = []
        weakref.finalize(self, self._file.close)

    def add(self, items: list[Item]) -> None:
        self._starts.append(self._file.seek(0, os.SEEK_END))
        pickle.dump(items, self._file)

    def __iter__(self) -> Iterator[Item]:
        for start in self._starts:
            self._file.seek(start)
            yield from pickle.load(self._file)
