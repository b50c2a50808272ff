"""Common Voice: TSV files that name the clips in `clips/` beside them."""

import re

import pyarrow as pa

from transforms import storage
from transforms.corpora.discovery.file_tree import FileTree, Metadata, get_folder
from transforms.corpora.discovery.input_set import InputSet, prefix_errors, sibling_url
from transforms.corpora.layouts.base import Layout
from transforms.corpora.layouts.described import describe_file
from transforms.corpora.manifests.formats import get_manifest_extension, read_manifest_table
from transforms.corpora.manifests.formats.table import BadRow
from transforms.corpora.manifests.manifest_row import ManifestRow
from transforms.corpora.manifests.read_manifest import add_manifest_table
from transforms.corpora.manifests.text_file import TextFile

_SPLITS = ("train", "dev", "test", "validated", "other", "invalidated")
"""A clip has the first split that lists it, since `validated` repeats the three before it."""


def read(inputs: InputSet, text: TextFile, derived: tuple[str, ...] = ("speaker", "split")) -> bool:
    """Read one of the TSV files, and add the `derived` columns where it lacks them."""
    if get_manifest_extension(text.url) not in ("tsv", "csv") or not _has_common_voice_header(text):
        return False
    clips = sibling_url(text.url, "clips")
    if not storage.is_folder(clips):
        return False
    manifest = read_manifest_table(text, ("path",))
    first = next(manifest.rows(), (0, {}))[1].get("path") or "/"
    if re.search(r"[/\\]", first) or storage.stat(sibling_url(text.url, first)).stamp:
        return False  # its paths work as they stand
    split = _get_split(text.url)
    available = {"speaker": "client_id" in manifest.types, "split": split}
    names = [x for x in derived if available[x] and x not in manifest.types]

    def amend(row: ManifestRow) -> ManifestRow:
        columns = row.columns or {}
        extra = {"speaker": columns.get("client_id"), "split": split}
        source = row.source if row.problem else f"{clips}/{row.source.rpartition('/')[2]}"
        return row._replace(source=source, columns=columns | {x: extra[x] for x in names})

    add_manifest_table(inputs, manifest, amend)
    inputs.add_layout_columns(dict.fromkeys(names, pa.string()), text.url)
    inputs.note_found(text.url, "Common Voice")
    return True


def read_metadata(tree: FileTree) -> Metadata:
    tables = tree.find(rf"({'|'.join(_SPLITS)})\.tsv(\.gz)?")
    folders = set(map(get_folder, tree.audio)) if tables else set()
    metadata: Metadata = {}
    for name in sorted(tables, key=lambda name: _SPLITS.index(_get_split(name) or "")):
        clips = f"{get_folder(name)}clips/"
        if clips not in folders or not _has_common_voice_header(text := tree.open_text(name)):
            continue
        with prefix_errors(text.url):
            rows: Metadata = {}
            for number, row in read_manifest_table(text, ("path",)).rows():
                cells = row.cells if isinstance(row, BadRow) else row
                clip = clips + cells.pop("path", "").removeprefix("clips/")
                if isinstance(row, BadRow) or clip == clips:
                    cause = row.cause if isinstance(row, BadRow) else "it has no `path`"
                    tree.add_bad_line(text.url, f"line {number}", cause, clip)
                    continue
                extra = {"speaker": row.get("client_id"), "split": _get_split(name)}
                columns = row | {k: v for k, v in extra.items() if k not in row}
                describe_file(rows, clip, columns, number)
                metadata.setdefault(clip, columns)
        tree.used.add(name)
    return metadata


def _has_common_voice_header(text: TextFile) -> bool:
    words = set(re.findall(r"\w+", text.beginning[:2000].lower()))
    return "path" in words and bool(words & {"sentence", "client_id"})


def _get_split(url: str) -> str | None:
    stem = url.rpartition("/")[2].partition(".")[0]
    return stem if stem in _SPLITS else None


LAYOUT = Layout("Common Voice", read, read_metadata=read_metadata)
