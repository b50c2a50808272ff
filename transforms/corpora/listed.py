"""Audio that a list or a manifest names -> items."""

from __future__ import annotations

import posixpath
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

from schemas.records import Item
from transforms import storage
from transforms.corpora.found import batches, blaming, digest, guess_seconds, id_of
from transforms.corpora.repeats import Repeats
from transforms.corpora.spans import Span
from transforms.utterance import printable

_REMOTE_ENTRIES_HELD = 2_000_000


class Listed(NamedTuple):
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


def items_of(
    rows: Iterable[Listed], url: str, table: storage.Entry | None = None
) -> Iterator[Item]:
    """`url` is the list. If that is a `table`, workers read each row's columns from it."""
    repeats, entries, index = Repeats(), _Entries(), 0
    with blaming(url):
        for batch in batches(rows):
            known = entries.of(
                x for row in batch for x in (row.archive or row.source, row.reference)
            )
            for row, count in zip(batch, repeats.count([row.key for row in batch]), strict=True):
                entry, (start_s, duration_s, channel) = known[row.archive or row.source], row.span
                facts = [entry.stamp, known.get(row.reference or ""), start_s, duration_s]
                stamp = digest(*facts, row.problem, *([] if channel is None else [channel]))
                yield Item(
                    row.id,
                    row.source,
                    row.key if count == 1 else digest(row.key, count),
                    digest(stamp, table.stamp if table else row.columns or {}),
                    guess_seconds(row.source, row.size or entry.size, duration_s),
                    start_s,
                    duration_s,
                    row.reference,
                    row.columns or None,
                    listed_in=url,
                    table=table.url if table else None,
                    row=index if table else 0,
                    problem=row.problem,
                    channel=channel,
                    archive=row.archive,
                    member=row.member,
                )
                index += 1


def default_id(source: str, listed_in: str) -> str:
    folder = listed_in.rpartition("/")[0] + "/"
    return id_of(source[len(folder) :] if source.startswith(folder) else posixpath.basename(source))


def given_id(value: Any) -> str | None:
    return None if value is None or value == "" else printable(str(value))


class _Entries:
    """A remote folder is listed once, not again for each batch of rows."""

    def __init__(self) -> None:
        self._known: dict[str, storage.Entry] = {}
        self._remote = False

    def of(self, urls: Iterable[str | None]) -> dict[str, storage.Entry]:
        if not self._remote or len(self._known) > _REMOTE_ENTRIES_HELD:
            self._known = {}
        wanted = [url for url in urls if url and url not in self._known]
        self._remote = self._remote or not all(map(storage.is_local, wanted[:1]))
        self._known |= storage.stat_all(wanted)
        return self._known
