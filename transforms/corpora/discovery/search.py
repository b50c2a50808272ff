"""Scanning files, folders, globs, manifests and datasets for inputs, without opening any audio."""

import glob
import posixpath
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

from kpfcp_core.errors import InputError
from schemas.records import Item
from schemas.segments import strip_segment_times
from transforms import storage
from transforms.audio.extensions import get_extension, is_audio_name
from transforms.corpora import layouts
from transforms.corpora.annotations import is_annotation_name
from transforms.corpora.containers.archive_items import add_archives
from transforms.corpora.containers.archives import is_archive_name
from transforms.corpora.containers.parquet_items import add_tables
from transforms.corpora.discovery.annotated import ANNOTATION_COLUMN, add_named_annotations
from transforms.corpora.discovery.datasets import add_dataset
from transforms.corpora.discovery.folders import add_folder, enter_files, make_file_item
from transforms.corpora.discovery.input_set import (
    CURRENT_POLICY,
    InputSet,
    ReaderPolicy,
    hash_json,
    prefix_errors,
)
from transforms.corpora.discovery.unsupported import refuse_unsupported
from transforms.corpora.manifests.formats import (
    get_manifest_extension,
    is_manifest_name,
    read_manifest_table,
)
from transforms.corpora.manifests.read_manifest import add_manifest_table
from transforms.corpora.manifests.text_file import TextFile, recording_urls
from transforms.storage.overlap import is_same_file


def find_inputs(arguments: Iterable[str], output: str | None = None, **options: Any) -> InputSet:
    """Do as `scan_inputs` does, and read all the items into memory."""
    inputs = scan_inputs(arguments, output, **options)
    inputs.items, inputs.parts = list(inputs.stream()), []
    inputs.warn_of_unread_files()
    return inputs


def scan_inputs(
    arguments: Iterable[str],
    output: str | None = None,
    *,
    policy: ReaderPolicy = CURRENT_POLICY,
    array: bool = False,
) -> InputSet:
    """Find the inputs and their columns. A bad row may show only in `InputSet.stream`.

    Nothing below `output` is taken from a folder or a glob.
    """
    inputs, arguments = InputSet(policy=policy, array=array), list(arguments)
    with recording_urls(inputs.opened):
        _add_arguments(inputs, arguments, output)
        _require_audio(inputs, arguments)
    return inputs


def _add_arguments(inputs: InputSet, arguments: list[str], output: str | None) -> None:
    containers: list[storage.FileInfo] = []  # files of one kind, which are read together
    for argument in arguments:
        url = storage.normalise(argument)
        if output and is_same_file(url, output):
            raise InputError(
                f"the output {output} is the input {url}: name another folder, even one inside it"
            )
        is_folder = storage.is_folder(url)
        is_file = not is_folder and storage.exists(url)
        kind = _get_container_kind(url) if is_file else None
        if containers and kind != _get_container_kind(containers[0].url):
            _add_containers(inputs, containers)
            containers = []
        if is_file:
            folder, _, name = url.rpartition("/")
            inputs.ledger.add_files(folder, {name: (info := storage.stat(url))})
            if kind:
                containers.append(info)
            else:
                _add_file(inputs, info)
        elif is_folder:
            _add_folder(inputs, url, output)
        elif glob.has_magic(url):
            _add_glob(inputs, url, output)
        else:
            raise InputError(f"no such file or folder: {argument}")
    _add_containers(inputs, containers)


def _require_audio(inputs: InputSet, arguments: list[str]) -> None:
    if not any(item for part in inputs.parts for item in part()):
        inputs.warn_of_unread_files()
        others = (
            f" ({inputs.passed_over} other files were passed over)" if inputs.passed_over else ""
        )
        warnings = "".join(f"\n{note}" for note in inputs.notes if note.startswith("Warning"))
        raise InputError(f"no audio was found in {', '.join(arguments)}{others}{warnings}")


def pair_with_references(inputs: InputSet, references: InputSet) -> None:
    """Give each item the reference that has its id, or its recording's. One without will fail."""
    inputs.items = list(inputs.stream())
    inputs.opened += references.opened
    inputs.ledger.merge(references.ledger)
    by_id: dict[str, list[Item]] = {}
    for reference in references.items:
        if ANNOTATION_COLUMN not in (columns := reference.columns or {}):
            by_id.setdefault(reference.id, []).append(reference)
        else:  # the mixture's times cut its reference, so any cue stands for the recording
            by_id.setdefault(columns["recording"], [reference])

    def find_matches(item: Item) -> list[Item]:
        whole = item.id if item.start_s is None else strip_segment_times(item.id)
        return by_id.get(item.id) or by_id.get(whole, [])

    if not any(map(find_matches, inputs.items)):
        raise InputError(
            f"no mixture has a reference of the same name, as {inputs.items[0].id} has none: "
            f"the first reference is {references.items[0].id}"
        )
    for index, item in enumerate(inputs.items):
        matches = find_matches(item)
        if len(matches) > 1:
            matches = [x for x in matches if get_extension(x.source) == get_extension(item.source)]
        if len(matches) == 1:
            [match] = matches
            if match.archive:
                raise InputError(f"references must be files: unpack {match.archive}")
            stamp = hash_json(item.stamp, match.source, match.stamp)
            inputs.items[index] = replace(
                item, reference=match.source, reference_microphones=match.microphones, stamp=stamp
            )


def _get_container_kind(url: str) -> str | None:
    if get_extension(url) == "parquet":
        return "table"
    if is_annotation_name(url):
        return "annotations"
    return "archive" if is_archive_name(url) else None


def _add_containers(inputs: InputSet, infos: list[storage.FileInfo]) -> None:
    if infos := list(dict.fromkeys(infos)):
        adders = {
            "table": add_tables,
            "archive": add_archives,
            "annotations": add_named_annotations,
        }
        adders[kind := _get_container_kind(infos[0].url) or ""](inputs, infos)
        if kind == "annotations":
            inputs.ledger.mark_manifest(*(info.url for info in infos))


def _add_file(inputs: InputSet, info: storage.FileInfo) -> None:
    url = info.url
    if not is_audio_name(url) and layouts.add_manifest(inputs, text := TextFile(url)):
        inputs.ledger.mark_manifest(url)
    elif is_manifest_name(url):
        with prefix_errors(url):
            add_manifest_table(inputs, read_manifest_table(text))
        inputs.ledger.mark_manifest(url)
    else:
        refuse_unsupported(url)
        item = make_file_item(info, posixpath.basename(url))
        inputs.parts.append(lambda: [] if url in inputs.annotated else [item])
        inputs.ledger.mark_audio(url)


def _add_folder(inputs: InputSet, folder: str, output: str | None) -> None:
    if not add_dataset(inputs, folder, output):
        add_folder(inputs, enter_files(inputs, storage.walk(folder), folder, output), folder)


def split_glob(pattern: str) -> tuple[str, str]:
    """Split a glob into its fixed folder and the pattern below that."""
    root = pattern
    while glob.has_magic(root) and not storage.is_folder(root):  # `take [2]` may be a real name
        root = root.rpartition("/")[0]
    return root, pattern[len(root) + 1 :]


def _add_glob(inputs: InputSet, pattern: str, output: str | None) -> None:
    root, rest = split_glob(pattern)
    matches = storage.glob(f"{glob.escape(root)}/{rest}")
    if not matches:
        raise InputError(f"nothing matches {pattern}")
    infos: dict[str, storage.FileInfo] = {}
    match_infos = storage.stat_all(matches)
    if is_annotation_name(pattern):
        inputs.ledger.add_files(root, {url[len(root) + 1 :]: match_infos[url] for url in matches})
        add_named_annotations(inputs, [match_infos[url] for url in matches], root)
        inputs.ledger.mark_manifest(*matches)
        return
    for url in matches:
        if not is_audio_name(url) and storage.is_folder(url):
            infos |= {info.url: info for info in storage.walk(url)}
        elif is_manifest_name(pattern) or get_manifest_extension(pattern) == "scp":
            inputs.ledger.add_files(root, {url[len(root) + 1 :]: match_infos[url]})
            _add_file(inputs, match_infos[url])
        else:
            infos[url] = match_infos[url]
    add_folder(inputs, enter_files(inputs, infos.values(), root, output), root)
