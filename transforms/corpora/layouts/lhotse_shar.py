"""Lhotse's Shar: `cuts.N.jsonl.gz`, with the audio in `recording.N.tar`, and a file a field."""

import contextlib
import functools
import itertools
import json
import re
from collections import Counter
from collections.abc import Iterator
from typing import Any

from kpfcp_core.errors import InputError
from transforms import storage
from transforms.corpora.containers.archives import Archive, Member, normalise_member_name
from transforms.corpora.containers.embedded_audio import EmbeddedAudio
from transforms.corpora.discovery.input_set import InputSet, hash_json, prefix_errors, sibling_url
from transforms.corpora.manifests.formats.json_lines import read_objects
from transforms.corpora.manifests.formats.table import BadRow, Rows
from transforms.corpora.manifests.text_file import TextFile
from transforms.utterance import escape_undecodable

_CUTS = re.compile(r"cuts(\.\d+)?\.jsonl(?:\.gz)?")
_RECORDINGS = re.compile(r"recording(\.\d+)?\.tar")
_NOT_AUDIO = ("json", "nometa", "nodata")


def find_cuts(archive: str) -> str | None:
    """Return the cuts that describe this archive, if it is a shard of recordings."""
    if not (match := _RECORDINGS.fullmatch(archive.rpartition("/")[2])):
        return None
    urls = (sibling_url(archive, f"cuts{match[1] or ''}.jsonl{x}") for x in (".gz", ""))
    return next((url for url in urls if storage.stat(url).stamp), None)


def find_recordings(cuts: str) -> str | None:
    """Return where the audio of these cuts would be, if their name is that of a shard."""
    match = _CUTS.fullmatch(cuts.rpartition("/")[2])
    return match and sibling_url(cuts, f"recording{match[1] or ''}.tar")


def find_fields(inputs: InputSet, cuts: str) -> dict[str, TextFile]:
    """Find the files that hold a further field of each cut, by the field's name."""
    folder, _, name = cuts.rpartition("/")
    if not (match := _CUTS.fullmatch(name)):
        return {}
    ends = tuple(f"{match[1] or ''}.jsonl{x}" for x in (".gz", ""))
    names = [x for x in inputs.list_folder(folder) if x.endswith(ends) and x != name]
    fields = {x.partition(".")[0]: TextFile(sibling_url(cuts, x)) for x in names if x[0] != "."}
    return {field: text for field, text in fields.items() if _holds_field(text)}


def _holds_field(text: TextFile) -> bool:
    try:
        return text.beginning.startswith('{"cut_id"')
    except InputError:  # the ledger names it
        return False


def attach_fields(cuts: Rows, fields: dict[str, TextFile]) -> Rows:
    """Add each field to the `custom` of its cut. Lhotse pairs them by their order."""
    readers = [itertools.chain(_read_field(x), itertools.repeat({})) for x in fields.values()]
    for (number, cut), *entries in zip(cuts, *readers, strict=False):
        for (field, text), entry in zip(fields.items(), entries, strict=True):
            if isinstance(cut, BadRow):
                continue
            if entry.get("cut_id") != cut.get("id"):
                raise InputError(
                    f"line {number} is the cut {cut.get('id')!r}, but that line of {text.url} "
                    f"is for {entry.get('cut_id')!r}"
                )
            if field in entry and isinstance(custom := cut.get("custom") or {}, dict):
                cut["custom"] = custom | {field: entry[field]}
        yield number, cut


def _read_field(text: TextFile) -> Iterator[dict[str, Any]]:
    with prefix_errors(text.url):
        yield from (entry for _, entry in read_objects(text))


def is_placeholder(value: Any) -> bool:
    """Say whether a custom field only stands for an array or a recording in another tar file."""
    if not isinstance(value, dict):
        return False
    return bool(re.search(r'"(storage_)?type": "shar"', json.dumps(value)))


class RecordingShard:
    """This finds each cut's audio, in the order of the cuts."""

    def __init__(self, url: str) -> None:
        self.url = url
        self._taken = Counter[str]()
        self._absence = f"{url} holds no audio for it"

    def take(self, cut_id: str) -> tuple[str, str, EmbeddedAudio]:
        """Return the audio's source, the key that it has as a member of any tar, and its place."""
        stem = normalise_member_name(cut_id)
        self._taken[stem] += 1
        if (count := self._taken[stem]) > len(members := self._members.get(stem, [])):
            raise InputError(self._absence)
        name, member = members[count - 1]
        if isinstance(member, str):
            raise InputError(f"{self.url}#{name}: {member}")
        audio = EmbeddedAudio(self.url, json.dumps(member), member.size, is_cut=False)
        return f"{self.url}#{escape_undecodable(name)}", hash_json(self.url, name, count), audio

    def list_untaken(self) -> dict[str, int]:
        """Return the sizes of the audio that no cut took, unless the archive was never needed."""
        return {
            name: 0 if isinstance(member, str) else member.size
            for stem, members in (self._members.items() if self._taken else ())
            for name, member in members[self._taken[stem] :]
        }

    @functools.cached_property
    def _members(self) -> dict[str, list[tuple[str, Member | str]]]:
        """List the audio by its cut's id. The extension may be any, such as `original`."""
        members: dict[str, list[tuple[str, Member | str]]] = {}
        try:
            with contextlib.closing(Archive(self.url)) as archive:
                listed = archive.list_members()
        except InputError as error:  # its cuts fail, and those of other shards do not
            self._absence, listed = str(error), []
        for name, member in listed:
            stem, _, extension = name.rpartition(".")
            if extension not in _NOT_AUDIO:
                members.setdefault(stem, []).append((name, member))
        return members
