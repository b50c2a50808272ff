"""The audio in tar and zip files -> items, with whatever their layout says of each."""

from __future__ import annotations

import contextlib
import io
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

from kpfcp_core.errors import InputError
from schemas.records import Item
from transforms import storage
from transforms.corpora import layouts
from transforms.corpora.containers import limits
from transforms.corpora.containers.archives import Archive, Member
from transforms.corpora.discovery.file_tree import FileTree, is_hidden
from transforms.corpora.discovery.input_set import InputSet, guess_seconds, hash_json, id_from_path
from transforms.corpora.discovery.repeats import Repeats
from transforms.corpora.discovery.splits import split_of_file, split_of_place
from transforms.corpora.manifests.columns import ColumnTypes
from transforms.corpora.manifests.text_file import TextFile
from transforms.utterance import printable


def add_archives(found: InputSet, entries: list[storage.FileInfo], root: str | None = None) -> None:
    """Archives that were named together, or found below `root`. One is in memory at a time."""
    if not entries:
        return
    spool, types, ids, collide = _Spool(), ColumnTypes(), Repeats(), False
    said = InputSet()
    for entry in entries:
        items = _read(said, entry, root or posixpath.dirname(entry.url))
        types.add(item.columns or {} for item in items)
        collide = max(ids.count(list({item.id for item in items})), default=0) > 1 or collide
        spool.add(items)
    found.add_layout_columns(types.kinds, entries[0].url)
    found.passed_over += said.passed_over
    if len(entries) == 1:
        found.notes += said.notes
    else:
        found.recognised(root or entries[0].url, f"{len(entries)} archives, as in WebDataset")
        found.notes += [note for note in said.notes if note.startswith("Warning")]
    common = posixpath.commonprefix([entry.url for entry in entries]).rfind("/") + 1

    def stream() -> Iterator[Item]:
        for item in spool:
            name = item.id
            if collide:  # the archive's name tells them apart
                stem = re.sub(r"(?i)\.(tar|tar\.gz|tgz|zip)$", "", (item.archive or "")[common:])
                name = f"{printable(stem)}/{name}"
            yield replace(item, id=name, columns=types.fit(item.columns or {}) or None)

    found.parts.append(stream)


def _read(found: InputSet, entry: storage.FileInfo, root: str) -> list[Item]:
    url = entry.url
    with contextlib.closing(Archive(url)) as archive:
        members = archive.members()
        places = {name: member for name, member in members if not is_hidden(name)}

        def text(name: str) -> TextFile:
            if isinstance(member := places[name], str):
                raise InputError(f"{url}#{name}: {member}")
            archive.copy(member, data := io.BytesIO(), limits.LIST_IN_ARCHIVE_BYTES)
            return TextFile(f"{url}#{name}", data.getvalue())

        tree = FileTree(url, list(places), text, packed=True)
        described = layouts.describe(found, tree)
    if not described:
        found.recognised(url, f"an archive of {len(tree.audio)} audio files")
    if unread := layouts.manifests(tree):
        found.warn(f"{url} holds {unread[0]}, which is read only once it is unpacked")

    items, seen, split = [], Counter[str](), split_of_file(url, root)
    for name, member in members:
        if name not in tree.audio:
            found.passed_over += 1
            continue
        seen[name] += 1
        its_split = split_of_place(f"/{name}", "") or split
        columns = ({"split": its_split} if its_split else {}) | described.get(name, {})
        placed = isinstance(member, Member)
        items.append(
            Item(
                id=id_from_path(name),
                source=f"{url}#{printable(name)}",
                key=hash_json(url, name, seen[name]),
                stamp=hash_json(entry.stamp, columns),
                cost_s=guess_seconds(name, member.size if isinstance(member, Member) else 0),
                columns=columns,
                problem=None if placed else str(member),
                archive=url,
                member=json.dumps(member) if placed else None,
            )
        )
    return items


class _Spool:
    """Items on disk, so that no archive need be listed twice."""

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
