"""Common Voice: TSV files that name the clips in `clips/` beside them."""

from __future__ import annotations

import re

import pyarrow as pa

from transforms import storage
from transforms.corpora.discovery.file_tree import Descriptions, FileTree, folder_of
from transforms.corpora.discovery.input_set import InputSet, prefix_errors, sibling_url
from transforms.corpora.layouts.base import Layout
from transforms.corpora.manifests.formats import list_extension, read_listing
from transforms.corpora.manifests.manifest_row import ManifestRow
from transforms.corpora.manifests.read_manifest import add_manifest_table
from transforms.corpora.manifests.text_file import TextFile

_SPLITS = ("train", "dev", "test", "validated", "other", "invalidated")
"""A clip has the first that lists it: `validated` repeats the three before it."""


def read(found: InputSet, text: TextFile, derived: tuple[str, ...] = ("speaker", "split")) -> bool:
    """Read one of the TSV files, and add the `derived` columns where it lacks them."""
    if list_extension(text.url) not in ("tsv", "csv") or not _has_its_columns(text):
        return False
    clips = sibling_url(text.url, "clips")
    if not storage.is_folder(clips):
        return False
    listing = read_listing(text, ("path",))
    first = next(listing.rows(), (0, {}))[1].get("path") or "/"
    if re.search(r"[/\\]", first) or storage.stat(sibling_url(text.url, first)).stamp:
        return False  # its paths work as they stand
    split = _split(text.url)
    added = {"speaker": "client_id" in listing.kinds, "split": split}
    names = [x for x in derived if added[x] and x not in listing.kinds]

    def amend(row: ManifestRow) -> ManifestRow:
        columns = row.columns or {}
        more = {"speaker": columns.get("client_id"), "split": split}
        source = row.source if row.problem else f"{clips}/{row.source.rpartition('/')[2]}"
        return row._replace(source=source, columns=columns | {x: more[x] for x in names})

    add_manifest_table(found, listing, amend)
    found.add_layout_columns(dict.fromkeys(names, pa.string()), text.url)
    found.recognised(text.url, "Common Voice")
    return True


def describe(tree: FileTree) -> Descriptions:
    tables = tree.matching(rf"({'|'.join(_SPLITS)})\.tsv(\.gz)?")
    folders = set(map(folder_of, tree.audio)) if tables else set()
    described: Descriptions = {}
    for name in sorted(tables, key=lambda name: _SPLITS.index(_split(name) or "")):
        clips = f"{folder_of(name)}clips/"
        if clips not in folders or not _has_its_columns(text := tree.text(name)):
            continue
        with prefix_errors(text.url):
            for _, row in read_listing(text, ("path",)).rows():
                clip = clips + row.pop("path", "").removeprefix("clips/")
                more = {"speaker": row.get("client_id"), "split": _split(name)}
                described.setdefault(clip, row | {k: v for k, v in more.items() if k not in row})
    return described


def _has_its_columns(text: TextFile) -> bool:
    words = set(re.findall(r"\w+", text.beginning[:2000].lower()))
    return "path" in words and bool(words & {"sentence", "client_id"})


def _split(url: str) -> str | None:
    stem = url.rpartition("/")[2].partition(".")[0]
    return stem if stem in _SPLITS else None


LAYOUT = Layout("Common Voice", read, describe=describe)
