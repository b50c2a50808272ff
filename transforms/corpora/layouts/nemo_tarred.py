"""NeMo's tarred sets: `audio_N.tar`, and a manifest that names each row's member and shard."""

import contextlib
import json
import re
from collections.abc import Container

from kpfcp_core.errors import InputError
from transforms import storage
from transforms.corpora.containers.archives import Archive, Member
from transforms.corpora.containers.embedded_audio import EmbeddedAudio
from transforms.corpora.discovery.file_kinds import FileKind
from transforms.corpora.discovery.file_tree import FileTree, get_folder
from transforms.corpora.discovery.input_set import InputSet, hash_json
from transforms.corpora.manifests.manifest_row import ManifestRow

_WHOLE_MANIFEST = "tarred_audio_manifest.json"
_SHARDED_FOLDER = "sharded_manifests"
_SHARD = re.compile(r"audio[^/]*_(\d+)[^/]*\.tar")
_SHARD_MANIFEST = re.compile(r"manifest[^/]*_(\d+)[^/]*\.jsonl?(?:\.gz)?")
_FURTHER_SEGMENT = re.compile(r"-sub\d+(?=(\.\w+)?$)")
"""A row names `a-sub1.wav` for the second segment of the member `a.wav`."""


def find_shards(inputs: InputSet, manifest: str) -> dict[int, str]:
    """Find the tar files beside a manifest, or beside its `sharded_manifests`, by number."""
    folder = manifest.rpartition("/")[0].removesuffix(f"/{_SHARDED_FOLDER}")
    matches = filter(None, map(_SHARD.fullmatch, inputs.list_folder(folder)))
    return {int(match[1]): f"{folder}/{match[0]}" for match in matches}


def mark_derived_files(inputs: InputSet, manifest: str, shards: dict[int, str]) -> None:
    """Keep the ledger from warning of the set's description, and of its manifest's own parts."""
    folder = next(iter(shards.values())).rpartition("/")[0]
    names = ["metadata.yaml"]
    if manifest == f"{folder}/{_WHOLE_MANIFEST}":
        names += [f"{_SHARDED_FOLDER}/manifest_{number}.json" for number in shards]
    for name in names:
        inputs.ledger.set_kind(f"{folder}/{name}", FileKind.DERIVED)


def get_shard_number(manifest: str) -> int | None:
    """Return the shard that a manifest describes, if its name says."""
    match = _SHARD_MANIFEST.fullmatch(manifest.rpartition("/")[2])
    return int(match[1]) if match else None


def find_manifests(tree: FileTree) -> list[str]:
    """Find the manifest of each folder of shards or, if it has none, those of its shards."""
    folders = set(map(get_folder, tree.find(_SHARD.pattern)))
    if not folders or tree.audio:
        return []
    whole = [x for x in tree.find(re.escape(_WHOLE_MANIFEST)) if get_folder(x) in folders]
    sharded = {f"{x}{_SHARDED_FOLDER}/" for x in folders - set(map(get_folder, whole))}
    return whole + [x for x in tree.find(_SHARD_MANIFEST.pattern) if get_folder(x) in sharded]


def group_by_manifest(archives: list[str]) -> dict[str, dict[int, str]]:
    """Find the manifests of these archives. Each has the archives that it describes, by number."""
    groups: dict[str, dict[int, str]] = {}
    for url in archives:
        folder, _, name = url.rpartition("/")
        if match := _SHARD.fullmatch(name):
            names = (_WHOLE_MANIFEST, f"{_SHARDED_FOLDER}/manifest_{int(match[1])}.json")
            for manifest in (f"{folder}/{x}" for x in names):
                if manifest in groups or storage.stat(manifest).stamp:
                    groups.setdefault(manifest, {})[int(match[1])] = url
                    break
    return groups


class MemberLocator:
    """This points a manifest's rows to their audio in the shards."""

    def __init__(self, manifest: str, shards: dict[int, str]) -> None:
        self._folder, self._shards = get_folder(manifest), shards
        self._number = get_shard_number(manifest)
        self._members: dict[str, dict[str, Member | str] | InputError] = {}
        self._unnamed: dict[str, set[str]] = {}

    def is_in(self, shard_id: object, numbers: Container[int]) -> bool:
        return self._parse_number(shard_id) in numbers

    def locate(self, row: ManifestRow) -> ManifestRow:
        """The key is that of the member in any archive, so it does not depend on what was named."""
        name = row.source.removeprefix(self._folder)
        number = self._parse_number((row.columns or {}).get("shard_id"))
        if number is None or number not in self._shards:
            return row._replace(problem=f"no tar file beside its manifest is its shard, {number}")
        shard = self._shards[number]
        row = row._replace(key=hash_json(shard, name, 1))
        if isinstance(members := self._list_members(shard), InputError):
            return row._replace(problem=str(members))
        name = name if name in members else _FURTHER_SEGMENT.sub("", name)
        self._unnamed[shard].discard(name)
        source = f"{shard}#{name}"
        if isinstance(member := members.get(name, "the archive does not hold it"), str):
            return row._replace(problem=f"{source}: {member}")
        embedded = EmbeddedAudio(shard, json.dumps(member), member.size, is_cut=False)
        return row._replace(source=source, embedded=embedded)

    def report_unread(self, inputs: InputSet) -> None:
        """Enter in the ledger the members that no row named, as where a manifest was filtered."""
        for shard, members in self._members.items():
            if isinstance(members, dict) and (names := sorted(self._unnamed[shard])):
                sizes = {name: getattr(members[name], "size", 0) for name in names}
                inputs.ledger.add_unread_members(shard, sizes)

    def _list_members(self, shard: str) -> dict[str, Member | str] | InputError:
        """List a shard once. The rows of a damaged one fail, and those of the others do not."""
        if shard not in self._members:
            try:
                with contextlib.closing(Archive(shard)) as archive:
                    self._members[shard] = members = dict(archive.list_members())
                self._unnamed[shard] = set(members)
            except InputError as error:
                self._members[shard] = error
        return self._members[shard]

    def _parse_number(self, shard_id: object) -> int | None:
        if shard_id is None:
            return next(iter(self._shards)) if len(self._shards) == 1 else self._number
        return int(str(shard_id)) if re.fullmatch("[0-9]{1,9}", str(shard_id)) else None
