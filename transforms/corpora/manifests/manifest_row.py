"""Audio that a list or a manifest names -> items."""

from __future__ import annotations

import hashlib
import itertools
import posixpath
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import orjson

from schemas.records import Item, Microphones, files_of
from transforms import storage
from transforms.corpora.discovery.input_set import (
    guess_seconds,
    hash_json,
    id_from_path,
    prefix_errors,
    split_into_batches,
)
from transforms.corpora.discovery.repeats import Repeats
from transforms.corpora.manifests.spans import Span
from transforms.utterance import printable

_REMOTE_ENTRIES_HELD = 2_000_000


class ManifestRow(NamedTuple):
    id: str
    source: str
    key: str
    """Its repeats within one list get keys of their own."""
    span: Span = Span()
    columns: dict[str, Any] | None = None
    reference: str | None = None
    problem: str | None = None
    archive: str | None = None
    member: str | None = None
    size: int | None = None
    """Of a member."""
    microphones: Microphones | None = None
    reference_microphones: Microphones | None = None
    has_own_id: bool = True


def rows_to_items(
    rows: Iterable[ManifestRow],
    url: str,
    table: storage.FileInfo | None = None,
    *,
    version_1: bool = False,
) -> Iterator[Item]:
    """`url` is the list. If that is a `table`, workers read each row's columns from it."""
    repeats, entries, numbers = Repeats(), _Entries(), itertools.count()
    stamp = _stamp_of_version_1 if version_1 else _stamp
    with prefix_errors(url):
        for batch in split_into_batches(rows):
            known = entries.of(_files(batch))
            for row, count in zip(batch, repeats.count([row.key for row in batch]), strict=True):
                name, source, key, span, columns, reference, problem, archive, member = row[:9]
                start_s, duration_s, channel = span
                if row.microphones:
                    own: Any = [(known[file], picked) for file, picked in row.microphones]
                    cost_s = sum(guess_seconds(x.url, x.size, duration_s) for x, _ in own)
                else:
                    entry = known[archive or source]
                    own = entry.stamp
                    cost_s = guess_seconds(source, row.size or entry.size, duration_s)
                if row.reference_microphones:
                    paired: Any = [known[file] for file, _ in row.reference_microphones]
                else:
                    paired = known[reference] if reference else None
                facts = (own, paired, start_s, duration_s)
                yield Item(
                    name,
                    source,
                    key if count == 1 else hash_json(key, count),
                    stamp(facts, problem, channel, table.stamp if table else columns or {}),
                    cost_s,
                    start_s,
                    duration_s,
                    reference,
                    columns or None,
                    url,
                    table.url if table else None,
                    next(numbers) if table else 0,
                    problem=problem,
                    channel=channel,
                    archive=archive,
                    member=member,
                    microphones=row.microphones,
                    reference_microphones=row.reference_microphones,
                    has_own_id=row.has_own_id,
                )


def _files(rows: list[ManifestRow]) -> list[str]:
    files = [row.archive or row.source for row in rows if not row.microphones]
    files += [file for row in rows if row.microphones for file, _ in row.microphones]
    for row in rows:
        if row.reference:
            files += files_of(row.reference, row.reference_microphones)
    return files


def _stamp(*values: Any) -> str:
    try:
        return hashlib.sha256(orjson.dumps(values)).hexdigest()[:20]
    except TypeError:  # as for a name that is not UTF-8
        return hash_json(*values)


def _stamp_of_version_1(
    facts: tuple[Any, ...], problem: str | None, channel: int | None, content: Any
) -> str:
    """Four times as slow, but a dataset begun with it must find its rows unchanged."""
    return hash_json(hash_json(*facts, problem, *([] if channel is None else [channel])), content)


def default_id(source: str, listed_in: str) -> str:
    folder = listed_in.rpartition("/")[0] + "/"
    return id_from_path(
        source[len(folder) :] if source.startswith(folder) else posixpath.basename(source)
    )


def given_id(value: Any) -> str | None:
    return None if value is None or value == "" else printable(str(value))


class _Entries:
    """A remote folder is listed once, not again for each batch of rows."""

    def __init__(self) -> None:
        self._known: dict[str, storage.FileInfo] = {}
        self._remote = False

    def of(self, urls: list[str]) -> dict[str, storage.FileInfo]:
        if not self._remote or len(self._known) > _REMOTE_ENTRIES_HELD:
            self._known = {}
        wanted = [url for url in dict.fromkeys(urls) if url not in self._known]
        self._remote = self._remote or not all(map(storage.is_local, wanted[:1]))
        self._known |= storage.stat_all(wanted)
        return self._known
