"""Lhotse's manifests: cuts, or recordings and their supervisions."""

import functools
import json
import re
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import pyarrow as pa

from kpfcp_core.errors import InputError
from transforms import storage
from transforms.corpora.discovery.file_tree import FileTree, get_folder
from transforms.corpora.discovery.input_set import InputSet, hash_json, prefix_errors, sibling_url
from transforms.corpora.discovery.splits import split_from_path
from transforms.corpora.layouts.base import Layout
from transforms.corpora.layouts.lhotse_writer import SHARED_FIELDS, WRITER
from transforms.corpora.layouts.pipes import parse_decode_command
from transforms.corpora.layouts.relative_paths import RelativePathResolver
from transforms.corpora.manifests.formats import get_manifest_extension
from transforms.corpora.manifests.formats.json_lines import read_objects
from transforms.corpora.manifests.manifest_row import ManifestRow, rows_to_items
from transforms.corpora.manifests.microphones import join_sources
from transforms.corpora.manifests.seconds import SecondsParser
from transforms.corpora.manifests.spans import Span
from transforms.corpora.manifests.text_file import TextFile
from transforms.utterance import escape_undecodable

Object = dict[str, Any]

_MANIFEST_PATTERN = r"(.*[-._])?(cuts|recordings)([-._].*)?\.jsonl(\.gz)?"
_COLUMN_TYPES = {
    **dict.fromkeys(["text", *SHARED_FIELDS, "recording"], pa.string()),
    **dict.fromkeys(["start", "duration"], pa.float64()),
    "channel": pa.int64(),
    **dict.fromkeys(["supervisions", "custom"], pa.string()),
}
_READABLE_CUTS = ("MonoCut", "MultiCut", "Cut")
_parse_seconds = SecondsParser(tuple).parse


def read(inputs: InputSet, text: TextFile) -> bool:
    if get_manifest_extension(text.url) not in ("jsonl", "json", "ndjson"):
        return False
    first = next(read_objects(text), (0, {}))[1]
    cuts: Callable[[], Iterator[tuple[int, Object]]]
    if {"path", "audio_filepath"} & {name.lower() for name in first}:
        return False
    if str(first.get("type")).endswith("Cut") or "supervisions" in first:
        kind, cuts = "cuts", functools.partial(read_objects, text)
    elif "sources" in first and "sampling_rate" in first:
        supervisions = _open_sibling(text.url, "recordings", "supervisions")
        kind = "recordings, with their supervisions" if supervisions else "recordings"
        cuts = functools.partial(_recordings_to_cuts, text, supervisions)
    elif "recording_id" in first and "start" in first and "source" not in first:
        if not (recordings := _open_sibling(text.url, "supervisions", "recordings")):
            raise InputError("it holds Lhotse supervisions, and their recordings are not beside it")
        kind, cuts = "supervisions", functools.partial(_supervisions_to_cuts, text, recordings)
    else:
        return False
    split = split_from_path(text.url, text.url.rpartition("/")[0])
    inputs.add_layout_columns(_COLUMN_TYPES | ({"split": pa.string()} if split else {}), text.url)
    inputs.note_found(text.url, f"Lhotse {kind}")
    inputs.parts.append(
        lambda: rows_to_items(_cuts_to_rows(cuts(), text.url, split, inputs.array), text.url)
    )
    return True


def _open_sibling(url: str, kind: str, other: str) -> TextFile | None:
    return next(
        (TextFile(x) for x in _list_siblings(url, kind, other) if storage.stat(x).stamp), None
    )


def _list_siblings(url: str, kind: str, other: str) -> list[str]:
    name = url.rpartition("/")[2].removesuffix(".gz")
    return [sibling_url(url, name.replace(kind, other) + x) for x in (".gz", "") if kind in name]


def _group_by(text: TextFile | None, field: str) -> dict[str, list[Object]]:
    groups: dict[str, list[Object]] = {}
    if text:
        with prefix_errors(text.url):
            for _, entry in read_objects(text):
                groups.setdefault(str(entry.get(field)), []).append(entry)
    return groups


def _recordings_to_cuts(
    text: TextFile, supervisions: TextFile | None
) -> Iterator[tuple[int, Object]]:
    groups = _group_by(supervisions, "recording_id")
    for number, recording in read_objects(text):
        supervised = groups.get(str(name := recording.get("id")), [])
        yield number, {"id": name, "recording": recording, "supervisions": supervised}


def _supervisions_to_cuts(text: TextFile, recordings: TextFile) -> Iterator[tuple[int, Object]]:
    groups = _group_by(recordings, "id")
    for number, supervision in read_objects(text):
        cut = {name: supervision.get(name) for name in ("id", "start", "duration", "channel")}
        cut["recording"] = groups.get(str(supervision.get("recording_id")), [None])[0]
        yield number, cut | {"supervisions": [supervision | {"start": 0.0}]}


def _cuts_to_rows(
    cuts: Iterable[tuple[int, Object]], url: str, split: str | None, array: bool
) -> Iterator[ManifestRow]:
    resolver = RelativePathResolver(url)
    for number, cut in cuts:
        try:
            rows = list(_cut_to_rows(cut, url, resolver, array))
        except InputError as error:
            raise InputError(f"line {number}: {error}") from error
        except (LookupError, TypeError, AttributeError, ValueError, OverflowError) as error:
            raise InputError(f"line {number} is not as Lhotse writes it: {error!r}") from error
        for row in rows:
            yield row._replace(columns=(row.columns or {}) | {"split": split}) if split else row


def _cut_to_rows(
    cut: Object, url: str, resolver: RelativePathResolver, array: bool
) -> Iterator[ManifestRow]:
    """Yield a row for each channel, or one for an `array` or for all the channels of one file."""
    name, recording = escape_undecodable(str(cut["id"])), cut.get("recording")
    scope = url.removesuffix(".gz")
    if problem := _find_problem(cut):
        yield ManifestRow(name, url, hash_json(name, scope), problem=problem)
        return
    assert recording
    start_s, duration_s = (_parse_seconds(cut.get(x), x) for x in ("start", "duration"))
    if duration_s == 0:
        raise InputError("the duration 0 is not a positive number of seconds")
    sources = {int(x): source for source in recording["sources"] for x in source["channels"]}
    wanted = _parse_channels(cut.get("channel")) or list(sources)
    together = wanted == sources[wanted[0]]["channels"]
    for channels in [wanted] if together or array else [[x] for x in wanted]:
        parts = [channels] if together else [[x] for x in channels]
        located = [_locate_channels(sources[part[0]], part) for part in parts]
        problem = next((problem for _, _, problem in located if problem), None)
        microphones = tuple((resolver.resolve(path) if path else url, x) for path, x, _ in located)
        several = len(microphones) > 1
        audio, channel = (
            (join_sources(x for x, _ in microphones), None) if several else microphones[0]
        )
        row_id = name if channels == wanted else f"{name}_ch{channels[0]}"
        columns = _merge_supervisions(cut.get("supervisions") or [], channels, start_s or 0)
        columns |= {"recording": escape_undecodable(str(recording["id"])), "channel": channel}
        columns |= {"start": start_s, "duration": duration_s}
        columns["custom"] = json.dumps(cut["custom"]) if cut.get("custom") else None
        span = Span(start_s, duration_s, channel)
        row = ManifestRow(row_id, audio, hash_json(row_id, scope), span, columns, problem=problem)
        yield row._replace(microphones=microphones) if several else row


def _locate_channels(
    source: Object, channels: list[int]
) -> tuple[str | None, int | None, str | None]:
    """Return (path, channel, problem) for one of the recording's channels, or all the source's."""
    path, channel, problem = _parse_source(source)
    if channel is None and channels != source["channels"]:
        channel = source["channels"].index(channels[0])
    return path, channel, problem


def _find_problem(cut: Object) -> str | None:
    if (kind := cut.get("type", _READABLE_CUTS[0])) not in _READABLE_CUTS:
        return f"it is a Lhotse {kind}, which has no one file: save its audio with Lhotse first"
    if not cut.get("recording"):
        return "it has no recording, as in a Lhotse manifest of features alone"
    if cut["recording"].get("transforms"):
        return "Lhotse transforms its recording, as by a change of speed: save its audio first"
    return None


def _parse_channels(value: Any) -> list[int]:
    return [] if value is None else list(map(int, value if isinstance(value, list) else [value]))


def _parse_source(source: Object) -> tuple[str | None, int | None, str | None]:
    """Return a source's (path, channel, problem)."""
    kind, value = source["type"], source["source"]
    if kind in ("file", "url"):
        return value.strip(), None, None
    if kind != "command":
        return None, None, f"its Lhotse source is of the type {kind!r}, which is not read"
    if decoded := parse_decode_command(value.strip().removesuffix("|")):
        return *decoded, None
    return None, None, f"its source is a pipe command, which is never run: {value}"


def _merge_supervisions(supervisions: list[Object], channels: list[int], start_s: float) -> Object:
    """Return the columns that a cut's supervisions give, with times that count from its start."""
    chosen = [
        x for x in supervisions if set(_parse_channels(x.get("channel")) or channels) & {*channels}
    ]
    chosen.sort(key=lambda x: float(x["start"]))
    chosen = [_shift_alignment(x, start_s) for x in chosen]
    texts = [escape_undecodable(str(x["text"])) for x in chosen if x.get("text") is not None]
    columns = {"text": " ".join(texts) if texts else None}
    for name in SHARED_FIELDS:
        values = {escape_undecodable(str(x[name])) for x in chosen if x.get(name) is not None}
        columns[name] = values.pop() if len(values) == 1 else None
    kept = [{k: v for k, v in x.items() if k not in ("recording_id", "channel")} for x in chosen]
    return columns | {"supervisions": json.dumps(kept) if kept else None}


def _shift_alignment(supervision: Object, start_s: float) -> Object:
    """Count an alignment's times from the cut's start. Lhotse counts them from the recording's."""

    def shift(item: Any) -> Any:
        field = "start" if isinstance(item, dict) else 1
        item = item.copy()
        item[field] = round(item[field] - start_s, 8)
        return item

    if not (alignment := supervision.get("alignment")):
        return supervision
    return supervision | {"alignment": {k: list(map(shift, v)) for k, v in alignment.items()}}


def find_manifests(tree: FileTree) -> list[str]:
    """Find each folder's cuts or, if it has none, its recordings."""
    names = tree.find(_MANIFEST_PATTERN)
    names = [x for x in names if tree.is_archive or _is_lhotse(tree.open_text(x))]
    cuts = [name for name in names if "cuts" in name.rpartition("/")[2]]
    folders = set(map(get_folder, cuts))
    return cuts + [name for name in names if get_folder(name) not in folders]


def _is_lhotse(text: TextFile) -> bool:
    try:
        return bool(re.search(r'"(sources|supervisions|tracks)"', text.beginning))
    except InputError:
        return True  # reading it will say what is wrong


def list_side_files(url: str) -> list[str]:
    kinds = ("recordings", "supervisions")
    return _list_siblings(url, *kinds) + _list_siblings(url, *reversed(kinds))


LAYOUT = Layout("Lhotse", read, find_manifests, write=WRITER, side_files=list_side_files)
