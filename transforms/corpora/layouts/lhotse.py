"""Lhotse's manifests: cuts, or recordings and their supervisions."""

from __future__ import annotations

import functools
import json
import re
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import pyarrow as pa

from kpfcp_core.errors import InputError
from transforms import storage
from transforms.corpora.discovery.file_tree import FileTree, folder_of
from transforms.corpora.discovery.input_set import InputSet, hash_json, prefix_errors, sibling_url
from transforms.corpora.discovery.splits import split_of_file
from transforms.corpora.layouts.base import Layout
from transforms.corpora.layouts.lhotse_writer import SHARED_FIELDS, WRITER
from transforms.corpora.layouts.pipes import decoded_file
from transforms.corpora.layouts.relative_paths import RelativePathResolver
from transforms.corpora.manifests.formats import list_extension
from transforms.corpora.manifests.formats.json_lines import objects
from transforms.corpora.manifests.manifest_row import ManifestRow, rows_to_items
from transforms.corpora.manifests.microphones import joined
from transforms.corpora.manifests.seconds import Seconds
from transforms.corpora.manifests.spans import Span
from transforms.corpora.manifests.text_file import TextFile
from transforms.utterance import printable

Object = dict[str, Any]

_NAME = r"(.*[-._])?(cuts|recordings)([-._].*)?\.jsonl(\.gz)?"
_KINDS = {
    **dict.fromkeys(["text", *SHARED_FIELDS, "recording"], pa.string()),
    **dict.fromkeys(["start", "duration"], pa.float64()),
    "channel": pa.int64(),
    **dict.fromkeys(["supervisions", "custom"], pa.string()),
}
_CUTS = ("MonoCut", "MultiCut", "Cut")
_seconds = Seconds(tuple).parse


def read(found: InputSet, text: TextFile) -> bool:
    if list_extension(text.url) not in ("jsonl", "json", "ndjson"):
        return False
    first = next(objects(text), (0, {}))[1]
    cuts: Callable[[], Iterator[tuple[int, Object]]]
    if {"path", "audio_filepath"} & {name.lower() for name in first}:
        return False
    if str(first.get("type")).endswith("Cut") or "supervisions" in first:
        kind, cuts = "cuts", functools.partial(objects, text)
    elif "sources" in first and "sampling_rate" in first:
        supervisions = _sibling(text.url, "recordings", "supervisions")
        kind = "recordings, with their supervisions" if supervisions else "recordings"
        cuts = functools.partial(_whole_recordings, text, supervisions)
    elif "recording_id" in first and "start" in first and "source" not in first:
        if not (recordings := _sibling(text.url, "supervisions", "recordings")):
            raise InputError("it holds Lhotse supervisions, and their recordings are not beside it")
        kind, cuts = "supervisions", functools.partial(_supervised_parts, text, recordings)
    else:
        return False
    split = split_of_file(text.url, text.url.rpartition("/")[0])
    found.add_layout_columns(_KINDS | ({"split": pa.string()} if split else {}), text.url)
    found.recognised(text.url, f"Lhotse {kind}")
    found.parts.append(lambda: rows_to_items(_rows(cuts(), text.url, split, found.array), text.url))
    return True


def _sibling(url: str, own: str, other: str) -> TextFile | None:
    return next(
        (TextFile(x) for x in _sibling_urls(url, own, other) if storage.stat(x).stamp), None
    )


def _sibling_urls(url: str, own: str, other: str) -> list[str]:
    name = url.rpartition("/")[2].removesuffix(".gz")
    return [sibling_url(url, name.replace(own, other) + x) for x in (".gz", "") if own in name]


def _by(text: TextFile | None, field: str) -> dict[str, list[Object]]:
    groups: dict[str, list[Object]] = {}
    if text:
        with prefix_errors(text.url):
            for _, found in objects(text):
                groups.setdefault(str(found.get(field)), []).append(found)
    return groups


def _whole_recordings(
    text: TextFile, supervisions: TextFile | None
) -> Iterator[tuple[int, Object]]:
    groups = _by(supervisions, "recording_id")
    for number, recording in objects(text):
        own = groups.get(str(name := recording.get("id")), [])
        yield number, {"id": name, "recording": recording, "supervisions": own}


def _supervised_parts(text: TextFile, recordings: TextFile) -> Iterator[tuple[int, Object]]:
    groups = _by(recordings, "id")
    for number, supervision in objects(text):
        cut = {name: supervision.get(name) for name in ("id", "start", "duration", "channel")}
        cut["recording"] = groups.get(str(supervision.get("recording_id")), [None])[0]
        yield number, cut | {"supervisions": [supervision | {"start": 0.0}]}


def _rows(
    cuts: Iterable[tuple[int, Object]], url: str, split: str | None, array: bool
) -> Iterator[ManifestRow]:
    places = RelativePathResolver(url)
    for number, cut in cuts:
        try:
            rows = list(_cut_rows(cut, url, places, array))
        except InputError as error:
            raise InputError(f"line {number}: {error}") from error
        except (LookupError, TypeError, AttributeError, ValueError, OverflowError) as error:
            raise InputError(f"line {number} is not as Lhotse writes it: {error!r}") from error
        for row in rows:
            yield row._replace(columns=(row.columns or {}) | {"split": split}) if split else row


def _cut_rows(
    cut: Object, url: str, places: RelativePathResolver, array: bool
) -> Iterator[ManifestRow]:
    """One row for an `array`, one channel of a file, or all of one. Otherwise a row a channel."""
    name, recording = printable(str(cut["id"])), cut.get("recording")
    scope = url.removesuffix(".gz")
    if problem := _unreadable(cut):
        yield ManifestRow(name, url, hash_json(name, scope), problem=problem)
        return
    assert recording
    start_s, duration_s = (_seconds(cut.get(x), x) for x in ("start", "duration"))
    if duration_s == 0:
        raise InputError("the duration 0 is not a positive number of seconds")
    sources = {int(x): source for source in recording["sources"] for x in source["channels"]}
    wanted = _channels(cut.get("channel")) or list(sources)
    together = wanted == sources[wanted[0]]["channels"]
    for channels in [wanted] if together or array else [[x] for x in wanted]:
        parts = [channels] if together else [[x] for x in channels]
        files = [_part_of(sources[part[0]], part) for part in parts]
        problem = next((problem for _, _, problem in files if problem), None)
        microphones = tuple((places.resolve(path) if path else url, x) for path, x, _ in files)
        several = len(microphones) > 1
        audio, channel = (joined(x for x, _ in microphones), None) if several else microphones[0]
        own = name if channels == wanted else f"{name}_ch{channels[0]}"
        columns = _said(cut.get("supervisions") or [], channels, start_s or 0)
        columns |= {"recording": printable(str(recording["id"])), "channel": channel}
        columns |= {"start": start_s, "duration": duration_s}
        columns["custom"] = json.dumps(cut["custom"]) if cut.get("custom") else None
        span = Span(start_s, duration_s, channel)
        row = ManifestRow(own, audio, hash_json(own, scope), span, columns, problem=problem)
        yield row._replace(microphones=microphones) if several else row


def _part_of(source: Object, channels: list[int]) -> tuple[str | None, int | None, str | None]:
    """(path, channel, problem), for one of the recording's channels, or all of this source's."""
    path, channel, problem = _file_of(source)
    if channel is None and channels != source["channels"]:
        channel = source["channels"].index(channels[0])
    return path, channel, problem


def _unreadable(cut: Object) -> str | None:
    if (kind := cut.get("type", _CUTS[0])) not in _CUTS:
        return f"it is a Lhotse {kind}, which has no one file: save its audio with Lhotse first"
    if not cut.get("recording"):
        return "it has no recording, as in a Lhotse manifest of features alone"
    if cut["recording"].get("transforms"):
        return "Lhotse transforms its recording, as by a change of speed: save its audio first"
    return None


def _channels(value: Any) -> list[int]:
    return [] if value is None else list(map(int, value if isinstance(value, list) else [value]))


def _file_of(source: Object) -> tuple[str | None, int | None, str | None]:
    """(path, channel, problem)."""
    kind, place = source["type"], source["source"]
    if kind in ("file", "url"):
        return place.strip(), None, None
    if kind != "command":
        return None, None, f"its Lhotse source is of the type {kind!r}, which is not read"
    if decoded := decoded_file(place.strip().removesuffix("|")):
        return *decoded, None
    return None, None, f"its source is a pipe command, which is never run: {place}"


def _said(supervisions: list[Object], channels: list[int], start_s: float) -> Object:
    """The columns that a cut's supervisions give. All their times then count from its start."""
    own = [x for x in supervisions if set(_channels(x.get("channel")) or channels) & {*channels}]
    own = [_realigned(x, start_s) for x in sorted(own, key=lambda x: float(x["start"]))]
    texts = [printable(str(x["text"])) for x in own if x.get("text") is not None]
    columns = {"text": " ".join(texts) if texts else None}
    for name in SHARED_FIELDS:
        values = {printable(str(x[name])) for x in own if x.get(name) is not None}
        columns[name] = values.pop() if len(values) == 1 else None
    kept = [{k: v for k, v in x.items() if k not in ("recording_id", "channel")} for x in own]
    return columns | {"supervisions": json.dumps(kept) if kept else None}


def _realigned(supervision: Object, start_s: float) -> Object:
    """Lhotse counts an alignment's times from the start of the recording, even in a cut."""

    def moved(item: Any) -> Any:
        at = "start" if isinstance(item, dict) else 1
        item = item.copy()
        item[at] = round(item[at] - start_s, 8)
        return item

    if not (alignment := supervision.get("alignment")):
        return supervision
    return supervision | {"alignment": {k: list(map(moved, v)) for k, v in alignment.items()}}


def manifests(tree: FileTree) -> list[str]:
    """In each folder its cuts or, if it has none, its recordings."""
    names = tree.matching(_NAME)
    names = [x for x in names if tree.packed or _is_lhotse(tree.text(x))]
    cuts = [name for name in names if "cuts" in name.rpartition("/")[2]]
    folders = set(map(folder_of, cuts))
    return cuts + [name for name in names if folder_of(name) not in folders]


def _is_lhotse(text: TextFile) -> bool:
    try:
        return bool(re.search(r'"(sources|supervisions|tracks)"', text.beginning))
    except InputError:
        return True  # reading it will say what is wrong


def side_files(url: str) -> list[str]:
    kinds = ("recordings", "supervisions")
    return _sibling_urls(url, *kinds) + _sibling_urls(url, *reversed(kinds))


LAYOUT = Layout("Lhotse", read, manifests, write=WRITER, side_files=side_files)
