"""A list, in any format -> items."""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any

import pyarrow as pa

from kpfcp_core.errors import InputError
from schemas.tables import AUDIO_PROPERTIES
from transforms.corpora.containers.embedded_audio import EmbeddedAudioFinder
from transforms.corpora.discovery.input_set import InputSet, hash_json
from transforms.corpora.manifests.formats import AUDIO_COLUMNS
from transforms.corpora.manifests.formats.headers import NUMBERED, numbered_columns
from transforms.corpora.manifests.formats.table import ManifestTable
from transforms.corpora.manifests.manifest_row import (
    ManifestRow,
    default_id,
    given_id,
    rows_to_items,
)
from transforms.corpora.manifests.microphones import Locator
from transforms.corpora.manifests.spans import Span, Spans

DERIVED = ("source", "method", *(field.name for field in AUDIO_PROPERTIES))
"""A list that has all of these describes kpfcp's own output, which is already cut."""

_IN_SECONDS = ("start", "duration")
_WHOLE = Span()


def add_manifest_table(
    found: InputSet,
    listing: ManifestTable,
    amend: Callable[[ManifestRow], ManifestRow] | None = None,
) -> None:
    """`amend` lets a layout change each row."""
    audio = audio_columns(list(listing.kinds))
    own = [name for name in listing.kinds if name not in (*audio, "id")]
    for name in own:
        kind = pa.float64() if name in _IN_SECONDS else listing.kinds[name]
        found.add_column(name, kind, listing.url)
    rows = functools.partial(listed_rows, listing, own)
    items = functools.partial(rows_to_items, url=listing.url, policy=found.policy)
    found.parts.append(lambda: items(map(amend, rows()) if amend else rows()))


def audio_columns(names: list[str]) -> list[str]:
    """One, or one a microphone.

    In a survey's table it is `source`, and any `path` is a column of the survey's input.
    """
    if "source" in names and "est_t60_s" in names:
        return ["source"]
    for name in AUDIO_COLUMNS:
        if name == NUMBERED and (numbered := numbered_columns(names)):
            return numbered
        if name in names:
            return [name]
    return [AUDIO_COLUMNS[0]]


def audio_column(names: list[str]) -> str:
    return audio_columns(names)[0]


def listed_rows(listing: ManifestTable, own: list[str]) -> Iterator[ManifestRow]:
    """`own` names the columns to carry."""
    reader = _Reader(listing, own)
    for number, row in listing.rows():
        if reader.numbered:
            path: Any = [row[name] for name in reader.numbered if row.get(name)]
        else:
            path = row.get(reader.audio)
        if not path or not str(path).strip():
            raise InputError(f"{listing.unit} {number} has no `{reader.audio}`")
        try:
            yield reader.read(number, path, row)
        except InputError as error:
            raise InputError(f"{listing.unit} {number}: {error}") from error


class _Reader:
    def __init__(self, listing: ManifestTable, own: list[str]) -> None:
        names = list(listing.kinds)
        audio = audio_columns(names)
        self.audio, self._listing, self._own = audio[0], listing, own
        self.numbered = audio if len(audio) > 1 else []
        self._is_cut = self.audio == "path" and all(name in names for name in DERIVED)
        self._spans = Spans(
            names,
            lambda: (row for _, row in listing.rows()),
            semicolons=listing.semicolons,
            strict=self.audio != "source",
        )
        self._holders, self._locator = EmbeddedAudioFinder(), Locator(listing.url)

    def read(self, number: int, path: Any, row: dict[str, Any]) -> ManifestRow:
        url, problem = self._listing.url, None
        source, microphones = self._locator.locate(path)
        given = given_id(row.get("id"))
        name = given or default_id(microphones[0][0] if microphones else source, url)
        held = self._holders.find(source) if "#" in source and not microphones else None
        if source.endswith("|"):
            source, problem = url, pipe_problem(self._listing.unit, number, str(path))
        columns = {name: row.get(name) for name in self._own}
        parse = self._spans.seconds.parse
        start_s = parse(row["start"], "start") if "start" in row else None
        duration_s = parse(row["duration"], "duration") if "duration" in row else None
        if "start" in columns:
            columns["start"] = start_s
        if "duration" in columns:
            columns["duration"] = duration_s
        if self._is_cut or not self._spans.needed or (held and held.is_cut):
            span = _WHOLE
        elif self._spans.is_plain and duration_s != 0:
            span = Span(start_s, duration_s)
        else:
            span = self._spans.of(row)
        # Format 1 knew a row by these two alone. Its datasets find their rows again by this key.
        key = hash_json(name, source) if given else hash_json(source, start_s, duration_s)
        reference, references = None, None
        if (cell := row.get("reference")) and str(cell).strip():
            with contextlib.suppress(InputError):  # a job without references only carries it
                reference, references = self._locator.locate(cell)
        return ManifestRow(
            id=name,
            source=source,
            key=key,
            span=span,
            columns=columns,
            reference=reference,
            problem=problem,
            embedded=held,
            microphones=microphones,
            reference_microphones=references,
            has_own_id=bool(given),
        )


def pipe_problem(unit: str, number: int, command: str) -> str:
    return f"{unit} {number} is a pipe command, which is never run: {command}"
