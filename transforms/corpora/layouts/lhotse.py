"""Lhotse's manifests: cuts, or recordings and their supervisions."""

import functools
import re
from collections.abc import Callable

import pyarrow as pa

from kpfcp_core.errors import InputError
from transforms import storage
from transforms.corpora.discovery.file_tree import FileTree, get_folder
from transforms.corpora.discovery.input_set import InputSet, prefix_errors, sibling_url
from transforms.corpora.discovery.splits import split_from_path
from transforms.corpora.layouts import lhotse_shar
from transforms.corpora.layouts.base import Layout
from transforms.corpora.layouts.lhotse_cuts import CutReader
from transforms.corpora.layouts.lhotse_documents import read_entries, read_first_entry
from transforms.corpora.layouts.lhotse_supervisions import SHARED_FIELDS, Object
from transforms.corpora.layouts.lhotse_writer import WRITER
from transforms.corpora.manifests.formats.table import BadRow, Rows
from transforms.corpora.manifests.manifest_row import rows_to_items
from transforms.corpora.manifests.text_file import TextFile

_FORMS = ("jsonl", "json", "yaml")
"""Of one manifest that was saved in several forms, the first is read."""
_MANIFEST_PATTERN = rf"(.*[-._])?(cuts|recordings)([-._].*)?\.({'|'.join(_FORMS)})(\.gz)?"
_COLUMN_TYPES = {
    **dict.fromkeys(["text", *SHARED_FIELDS, "recording"], pa.string()),
    **dict.fromkeys(["start", "duration"], pa.float64()),
    "channel": pa.int64(),
    **dict.fromkeys(["supervisions", "custom"], pa.string()),
}


def read(inputs: InputSet, text: TextFile) -> bool:
    cuts: Callable[[], Rows]
    match kind := _find_kind(text):
        case "cuts":
            fields = lhotse_shar.find_fields(inputs, text.url)
            cuts, others = functools.partial(_read_cuts, text, fields), list(fields.values())
        case "recordings":
            supervisions = _open_sibling(text.url, "recordings", "supervisions")
            kind += ", with their supervisions" if supervisions else ""
            cuts = functools.partial(_recordings_to_cuts, text, supervisions)
            others = [supervisions] if supervisions else []
        case "supervisions":
            if not (recordings := _open_sibling(text.url, "supervisions", "recordings")):
                raise InputError(
                    "it holds Lhotse supervisions, and their recordings are not beside it"
                )
            cuts, others = functools.partial(_supervisions_to_cuts, text, recordings), [recordings]
        case _:
            return False
    split = split_from_path(text.url, text.url.rpartition("/")[0])
    inputs.ledger.mark_manifest(text.url, *(other.url for other in others))
    inputs.add_layout_columns(_COLUMN_TYPES | ({"split": pa.string()} if split else {}), text.url)
    if kind == "cuts" and re.search(r'"type": ?"shar"', text.beginning):
        inputs.note_found(text.url.rpartition("/")[0], "Lhotse Shar")
    else:
        inputs.note_found(text.url, f"Lhotse {kind}")
    inputs.parts.append(
        lambda: rows_to_items(CutReader(inputs, text.url, split).read_rows(cuts()), text.url)
    )
    return True


def read_archives(inputs: InputSet, urls: list[str]) -> list[str]:
    """Read shards of Shar's recordings through their cuts, and return those."""
    described = {url: cuts for url in urls if (cuts := lhotse_shar.find_cuts(url))}
    taken: list[str] = []
    for url, cuts in described.items():
        with prefix_errors(cuts):
            taken += [url] if read(inputs, TextFile(cuts)) else []
    return taken


def _find_kind(text: TextFile) -> str | None:
    first = read_first_entry(text)
    if {"path", "audio_filepath"} & {str(name).lower() for name in first}:
        return None
    if str(first.get("type")).endswith("Cut") or "supervisions" in first:
        return "cuts"
    if "sources" in first and "sampling_rate" in first:
        return "recordings"
    if "recording_id" in first and "start" in first and "source" not in first:
        return "supervisions"
    return None


def _open_sibling(url: str, kind: str, other: str) -> TextFile | None:
    return next(
        (TextFile(x) for x in _list_siblings(url, kind, other) if storage.stat(x).stamp), None
    )


def _list_siblings(url: str, kind: str, other: str) -> list[str]:
    """List the names that the other manifest of a pair may have, those of the same form first."""
    stem, _, own = url.rpartition("/")[2].removesuffix(".gz").rpartition(".")
    names = [f"{stem.replace(kind, other)}.{form}" for form in dict.fromkeys([own, *_FORMS])]
    return [sibling_url(url, name + x) for name in names for x in (".gz", "") if kind in stem]


def _read_cuts(text: TextFile, fields: dict[str, TextFile]) -> Rows:
    return lhotse_shar.attach_fields(read_entries(text), fields) if fields else read_entries(text)


def _group_by(text: TextFile | None, field: str) -> dict[str, list[Object]]:
    """Group a manifest's entries. A bad one stops the job, since it may belong to any group."""
    groups: dict[str, list[Object]] = {}
    if text:
        with prefix_errors(text.url):
            for number, entry in read_entries(text):
                if isinstance(entry, BadRow):
                    raise InputError(f"line {number} is not one JSON object")
                groups.setdefault(str(entry.get(field)), []).append(entry)
    return groups


def _recordings_to_cuts(text: TextFile, supervisions: TextFile | None) -> Rows:
    groups = _group_by(supervisions, "recording_id")
    for number, recording in read_entries(text):
        supervised = groups.get(str(name := recording.get("id")), [])
        cut = {"id": name, "recording": recording, "supervisions": supervised}
        yield number, cut if recording else recording


def _supervisions_to_cuts(text: TextFile, recordings: TextFile) -> Rows:
    groups = _group_by(recordings, "id")
    for number, supervision in read_entries(text):
        cut = {name: supervision.get(name) for name in ("id", "start", "duration", "channel")}
        first, *others = groups.get(name := str(supervision.get("recording_id")), [None])
        if any(other != first for other in others):
            raise InputError(
                f"line {number} names the recording {name!r}, which {recordings.url} lists twice"
            )
        cut |= {"recording": first, "supervisions": [supervision | {"start": 0.0}]}
        yield number, cut if supervision else supervision


def find_manifests(tree: FileTree) -> list[str]:
    """Find each folder's cuts or, if it has none, its recordings, in the first form that it has.

    Only JSON Lines takes precedence over the folder's own audio, whose ids must stay as they are.
    """
    by_folder: dict[str, list[str]] = {}
    for name in tree.find(_MANIFEST_PATTERN):
        if _rank(name)[0] and tree.holds_data:
            continue
        if tree.is_archive or _is_lhotse(tree.open_text(name)):
            by_folder.setdefault(get_folder(name), []).append(name)
    found: list[str] = []
    for names in by_folder.values():
        best = min(map(_rank, names))
        found += [name for name in names if _rank(name) == best]
    return sorted(found, key=lambda name: _rank(name)[1])


def _rank(name: str) -> tuple[int, bool]:
    form = name.removesuffix(".gz").rpartition(".")[2]
    return _FORMS.index(form), "cuts" not in name.rpartition("/")[2]


def _is_lhotse(text: TextFile) -> bool:
    try:
        return bool(re.search(r'["\s](sources|supervisions|tracks)[":]', text.beginning))
    except InputError:
        return True  # reading it will say what is wrong


def holds_audio(text: TextFile) -> bool:
    return _find_kind(text) in ("cuts", "recordings")


def list_side_files(url: str) -> list[str]:
    kinds = ("recordings", "supervisions")
    return _list_siblings(url, *kinds) + _list_siblings(url, *reversed(kinds))


LAYOUT = Layout(
    "Lhotse",
    read,
    find_manifests,
    write=WRITER,
    side_files=list_side_files,
    is_manifest=holds_audio,
    read_archives=read_archives,
)
