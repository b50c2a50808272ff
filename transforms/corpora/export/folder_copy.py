"""`--format same`: the output's `audio/` as a copy of the input folder."""

from __future__ import annotations

import contextlib
import json
import os
import posixpath
import shutil
from collections.abc import Iterator
from dataclasses import dataclass, replace

from kpfcp_core.errors import InputError
from schemas.records import Item
from schemas.run import RUN_FILE
from transforms import storage
from transforms.audio.extensions import is_audio_name
from transforms.corpora import layouts
from transforms.corpora.discovery.file_kinds import could_hold_sound
from transforms.corpora.discovery.folders import add_audio, build_tree, enter_files
from transforms.corpora.discovery.input_set import InputSet
from transforms.corpora.discovery.ledger import Use
from transforms.storage.dataset import Dataset
from transforms.storage.listing import iter_files_below
from transforms.storage.overlap import is_same_file
from transforms.storage.ranges import open_file

_RECORD_FILE = "_work/copied.json"
"""It holds each copied file's stamp, by name. A stamp is empty until the copy is whole."""
_BLOCK_BYTES = 8 << 20


@dataclass(frozen=True)
class FolderCopy:
    """These are the files of the input folder: audio to process, and others to copy."""

    root: str
    is_folder: bool
    """If this is False, `root` is the folder of the one file that was named."""
    inputs: InputSet
    others: dict[str, storage.FileInfo]
    """These are the files that are not audio, by their names below `root`."""

    @classmethod
    def of(cls, arguments: list[str], output: str) -> FolderCopy:
        root, inputs = storage.normalise(arguments[0]), InputSet()
        if is_same_file(root, output):
            raise InputError(f"the output {output} is the input {root}: name another folder")
        if is_folder := len(arguments) == 1 and storage.is_folder(root):
            files = enter_files(inputs, storage.walk(root), root, output)
        elif len(arguments) == 1 and is_audio_name(root) and storage.exists(root):
            files = {posixpath.basename(root): storage.stat(root)}
            inputs.ledger.add_files(root := posixpath.dirname(root), files)
        elif len(arguments) == 1 and not storage.exists(root) and "*" not in root:
            raise InputError(f"no such file or folder: {arguments[0]}")
        else:
            raise InputError(
                "--format same copies one folder, or one audio file. For a manifest, "
                "leave it out, and then use `kpfcp export --layout`"
            )
        if escaping := next((name for name in files if ".." in name.split("/")), None):
            raise InputError(f"{root}/{escaping} would be copied to outside the output")
        tree = build_tree(files, root)
        if not tree.audio:
            raise InputError(
                f"{root} holds no audio files for --format same to copy. For manifests, tables "
                "or archives, leave it out, and then use `kpfcp export --layout`"
            )
        add_audio(inputs, files, tree)
        [items] = inputs.parts

        def with_copy_names() -> Iterator[Item]:
            return (replace(x, copy_as=x.source[len(root) :].lstrip("/")) for x in items())

        inputs.parts = [with_copy_names]
        others = {name: info for name, info in files.items() if name not in tree.audio}
        for name in others.keys() - tree.used:
            is_sound = could_hold_sound(name, others[name])
            inputs.ledger.mark([others[name].url], Use.UNDRIED if is_sound else Use.COPIED)
        if manifests := layouts.find_manifests(tree):
            inputs.warn(
                f"{manifests[0]} is copied as it is: an absolute path still names the input"
            )
        return cls(root, is_folder, inputs, others)

    def copy_others(self, dataset: Dataset) -> str | None:
        """Copy what is new or changed, and return any warning for the user."""
        record = _read_record(dataset)
        folder = f"{dataset.url}/audio"
        present = record.keys() & iter_files_below(folder) if record else set()
        if storage.is_local(dataset.url):  # the listing stops at links
            present |= {x for x in record.keys() - present if storage.exists(f"{folder}/{x}")}
        changed = [
            name
            for name, info in self.others.items()
            if not info.stamp or record.get(name) != info.stamp or name not in present
        ]
        if changed:  # named first, so that --overwrite finds them even after a kill
            dataset.write(
                f"{dataset.url}/{_RECORD_FILE}", _encode_record(record | dict.fromkeys(changed, ""))
            )
            stamps = storage.map_in_threads(lambda name: self._copy(dataset, name), changed)
            record |= dict(zip(changed, stamps, strict=True))
            dataset.write(f"{dataset.url}/{_RECORD_FILE}", _encode_record(record))
        if self.is_folder and storage.is_local(self.root) and storage.is_local(dataset.url):
            self._make_empty_folders(dataset)
        if unread := [name for name in self.others if not record[name]]:
            return f"{len(unread)} other files could not be read, and were not copied: {unread[0]}"
        return None

    def _copy(self, dataset: Dataset, name: str) -> str:
        info = self.others[name]
        try:
            source = open_file(info.url)
        except (OSError, storage.AccessRefusedError):
            return ""
        with source, storage.atomic_write(f"{dataset.url}/audio/{name}", dataset.scratch) as draft:
            with open(draft, "wb") as file:
                shutil.copyfileobj(source, file, _BLOCK_BYTES)
            if storage.is_local(info.url):  # a recipe's scripts stay runnable
                os.chmod(draft, os.stat(draft).st_mode | os.stat(info.url).st_mode & 0o111)
        return info.stamp

    def _make_empty_folders(self, dataset: Dataset) -> None:
        for folder, folders, files in os.walk(self.root):
            if folder == dataset.url or RUN_FILE in files:
                folders.clear()
            elif not folders and not files:
                os.makedirs(f"{dataset.url}/audio{folder[len(self.root) :]}", exist_ok=True)


def remove_copies(dataset: Dataset) -> None:
    storage.map_in_threads(
        storage.remove, [f"{dataset.url}/audio/{name}" for name in _read_record(dataset)]
    )


def list_copied_names(dataset: Dataset) -> list[str]:
    """List the files that were copied as they are, by their names below `audio/`."""
    return list(_read_record(dataset))


def _read_record(dataset: Dataset) -> dict[str, str]:
    with contextlib.suppress(FileNotFoundError):
        return dict(json.loads(storage.read(f"{dataset.url}/{_RECORD_FILE}")))
    return {}


def _encode_record(record: dict[str, str]) -> bytes:
    return json.dumps(record).encode()
