"""Files, folders, globs, lists and datasets -> items, without opening any audio."""

from __future__ import annotations

import glob
import posixpath
import re
from collections.abc import Iterable
from dataclasses import replace

from kpfcp_core.errors import InputError
from schemas.records import Item
from schemas.run import RUN_FILE
from transforms import storage
from transforms.corpora.found import Found, digest, extension, guess_seconds, id_of, is_audio_name
from transforms.corpora.lists import add_list, is_list_name
from transforms.corpora.tables import add_table
from transforms.storage.dataset import Dataset


def find_inputs(arguments: Iterable[str], output: str | None = None) -> Found:
    """Every input once, in a fixed order. Nothing below `output` is taken from a folder or glob."""
    found, arguments = Found(), list(arguments)
    for argument in arguments:
        url = storage.normalise(argument)
        if url == output:
            raise InputError(
                f"the output is the input, {argument}: name another folder, even one inside it"
            )
        if storage.is_folder(url):
            _add_folder(found, url, output)
        elif storage.exists(url):
            _add_file(found, storage.stat(url))
        elif glob.has_magic(url):
            _add_glob(found, url, output)
        else:
            raise InputError(f"no such file or folder: {argument}")
    first: dict[str, Item] = {}
    for item in found.items:
        first.setdefault(item.key, item)
    found.items = list(first.values())
    if not found.items:
        others = f" ({found.passed_over} other files were passed over)" if found.passed_over else ""
        raise InputError(f"no audio was found in {', '.join(arguments)}{others}")
    return found


def pair_with(found: Found, references: Found) -> None:
    """Give each item the reference that has its id. One without is left to fail."""
    by_id: dict[str, list[Item]] = {}
    for reference in references.items:
        by_id.setdefault(reference.id, []).append(reference)
    if not any(item.id in by_id for item in found.items):
        raise InputError(
            f"no mixture has a reference of the same name, as {found.items[0].id} has none: "
            f"the first reference is {references.items[0].id}"
        )
    for index, item in enumerate(found.items):
        matches = by_id.get(item.id, [])
        if len(matches) > 1:
            matches = [x for x in matches if extension(x.source) == extension(item.source)]
        if len(matches) == 1:
            stamp = digest(item.stamp, matches[0].source, matches[0].stamp)
            found.items[index] = replace(item, reference=matches[0].source, stamp=stamp)


def _add_file(found: Found, entry: storage.Entry) -> None:
    if extension(entry.url) == "parquet":
        add_table(found, entry)
    elif is_list_name(entry.url):
        add_list(found, entry.url)
    else:
        found.items.append(_item(entry, posixpath.dirname(entry.url)))


def _add_folder(found: Found, folder: str, output: str | None) -> None:
    dataset = Dataset(folder)
    if dataset.run():
        tables = dataset.tables("index") or dataset.tables("audio")
        entries = storage.stat_all(tables)
        for url in tables:
            add_table(found, entries[url])
    else:
        _add_entries(found, storage.walk(folder), folder, output)


def _add_glob(found: Found, pattern: str, output: str | None) -> None:
    root = pattern
    while glob.has_magic(root) and not storage.is_folder(root):  # `take [2]` may be a real name
        root = root.rpartition("/")[0]
    matches = storage.glob(glob.escape(root) + pattern[len(root) :])
    if not matches:
        raise InputError(f"nothing matches {pattern}")
    entries: dict[str, storage.Entry] = {}
    known = storage.stat_all(matches)
    for url in matches:
        if not is_audio_name(url) and storage.is_folder(url):
            entries |= {entry.url: entry for entry in storage.walk(url)}
        elif is_list_name(pattern):
            add_list(found, url)
        else:
            entries[url] = known[url]
    _add_entries(found, list(entries.values()), root, output)


def _add_entries(found: Found, entries: list[storage.Entry], root: str, output: str | None) -> None:
    """The audio files among them or, if there is none, the Parquet tables."""
    outputs = [x.url.removesuffix(RUN_FILE) for x in entries if x.url.endswith(f"/{RUN_FILE}")]
    if output and not f"{root}/".startswith(f"{output}/"):
        outputs.append(f"{output}/")
    entries = [entry for entry in entries if not entry.url.startswith(tuple(outputs))]
    visible = [x for x in entries if not re.search(r"/(\.|__MACOSX/)", x.url[len(root) :])]
    audio = [entry for entry in visible if is_audio_name(entry.url)]
    tables = [] if audio else [entry for entry in visible if extension(entry.url) == "parquet"]
    found.items += [_item(entry, root) for entry in audio]
    for entry in tables:
        add_table(found, entry)
    found.passed_over += len(entries) - len(audio) - len(tables)


def _item(entry: storage.Entry, root: str) -> Item:
    name = id_of(entry.url[len(root) :].lstrip("/"))
    key = digest(entry.url, None, None)  # as for a list's row with no segment
    return Item(name, entry.url, key, entry.stamp, guess_seconds(entry.url, entry.size))
