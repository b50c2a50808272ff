"""Turning the rows of any manifest or layout into items, with their keys and stamps."""

import itertools
import posixpath
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

from schemas.records import Decoding, Item, Microphones, list_files
from transforms import storage
from transforms.corpora.containers.embedded_audio import EmbeddedAudio
from transforms.corpora.discovery.input_set import (
    CURRENT_POLICY,
    ReaderPolicy,
    guess_seconds,
    hash_json,
    id_from_path,
    prefix_errors,
    split_into_batches,
)
from transforms.corpora.discovery.repeats import RepeatCounter
from transforms.corpora.manifests.problems import describe_bad_row
from transforms.corpora.manifests.spans import Span
from transforms.utterance import escape_undecodable

_MAX_CACHED_FILES = 2_000_000


class ManifestRow(NamedTuple):
    """This is what a reader knows of an input before its files are looked at."""

    id: str
    source: str
    key: str
    """If it repeats within one manifest, `rows_to_items` makes each repeat distinct."""
    span: Span = Span()
    columns: dict[str, Any] | None = None
    reference: str | None = None
    problem: str | None = None
    embedded: EmbeddedAudio | None = None
    microphones: Microphones | None = None
    reference_microphones: Microphones | None = None
    has_own_id: bool = True
    decoding: Decoding | None = None


def make_failed_row(
    url: str,
    place: str,
    cause: object,
    *,
    name: str | None = None,
    source: str | None = None,
    key: str | None = None,
) -> ManifestRow:
    """Make a row that fails alone, for what is wrong at `place`, such as "line 7", of `url`.

    Give it the `name`, `source` and `key` that it will have once it is corrected, as far as they
    are known, so that the corrected row replaces the failure.
    """
    stem = id_from_path(posixpath.basename(url).removesuffix(".gz"))
    row_id = name or f"{stem}-{place.replace(' ', '-')}"
    return ManifestRow(
        row_id,
        source or url,
        key or hash_json(row_id, source or url),
        problem=describe_bad_row(url, place, cause),
        has_own_id=bool(name),
    )


def rows_to_items(
    rows: Iterable[ManifestRow],
    url: str,
    table: storage.FileInfo | None = None,
    *,
    policy: ReaderPolicy = CURRENT_POLICY,
    decoding: Decoding | None = None,
) -> Iterator[Item]:
    """Yield the items of the manifest at `url`. If it is a `table`, workers read its columns.

    `decoding` applies to the rows that have none of their own.
    """
    repeats, cache, numbers = RepeatCounter(), _StatCache(), itertools.count()
    with prefix_errors(url):
        for batch in split_into_batches(rows):
            files = cache.stat_all(_list_files(batch))
            for row, count in zip(batch, repeats.count([row.key for row in batch]), strict=True):
                start_s, duration_s, channel = row.span
                archive, member, size = row.embedded[:3] if row.embedded else (None, None, None)
                if row.microphones:
                    audio: Any = [(files[file], picked) for file, picked in row.microphones]
                    cost_s = sum(guess_seconds(x.url, x.size, duration_s) for x, _ in audio)
                else:
                    info = files[archive or row.source]
                    audio = info.stamp
                    cost_s = guess_seconds(row.source, size or info.size, duration_s)
                if row.reference_microphones:
                    reference: Any = [files[file] for file, _ in row.reference_microphones]
                else:
                    reference = files[row.reference] if row.reference else None
                version: tuple[Any, ...] = (audio, reference, start_s, duration_s)
                if row.decoding and "conversion" in row.decoding:
                    version += (row.decoding["conversion"],)
                columns = table.stamp if table else row.columns or {}
                yield Item(
                    id=row.id,
                    source=row.source,
                    key=row.key if count == 1 else hash_json(row.key, count),
                    stamp=policy.stamp_row(version, row.problem, channel, columns),
                    cost_s=cost_s,
                    start_s=start_s,
                    duration_s=duration_s,
                    reference=row.reference,
                    columns=row.columns or None,
                    listed_in=url,
                    table=table.url if table else None,
                    row=next(numbers) if table else 0,
                    problem=row.problem,
                    channel=channel,
                    archive=archive,
                    member=member,
                    microphones=row.microphones,
                    reference_microphones=row.reference_microphones,
                    decoding=row.decoding or decoding,
                    has_own_id=row.has_own_id,
                )


def _list_files(rows: list[ManifestRow]) -> list[str]:
    files = [x.embedded.archive if x.embedded else x.source for x in rows if not x.microphones]
    files += [file for row in rows if row.microphones for file, _ in row.microphones]
    for row in rows:
        if row.reference:
            files += list_files(row.reference, row.reference_microphones)
    return files


def make_default_id(source: str, listed_in: str) -> str:
    folder = listed_in.rpartition("/")[0] + "/"
    return id_from_path(
        source[len(folder) :] if source.startswith(folder) else posixpath.basename(source)
    )


def parse_id(value: Any) -> str | None:
    return None if value is None or value == "" else escape_undecodable(str(value))


class _StatCache:
    """This lists a remote folder once, and not again for each batch of rows."""

    def __init__(self) -> None:
        self._files: dict[str, storage.FileInfo] = {}
        self._is_remote = False

    def stat_all(self, urls: list[str]) -> dict[str, storage.FileInfo]:
        if not self._is_remote or len(self._files) > _MAX_CACHED_FILES:
            self._files = {}
        wanted = [url for url in dict.fromkeys(urls) if url not in self._files]
        self._is_remote = self._is_remote or not all(map(storage.is_local, wanted[:1]))
        self._files |= storage.stat_all(wanted)
        return self._files
