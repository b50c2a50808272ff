"""The records of a job's plan and progress, kept as JSON under `_work/`."""

from __future__ import annotations

import itertools
import json
import operator
from collections.abc import Container, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import orjson

Microphones = Sequence[tuple[str, int | None]]
"""The files of one recording, in the order of its channels. Each gives one channel, or all."""


@dataclass(slots=True, unsafe_hash=True)
class Item:
    """One input: a file, a segment of one, or a row of a Parquet table.

    Treat it as immutable. Declaring it frozen would make planning a fifth slower.
    """

    id: str
    source: str
    """The audio file; for audio held in a table, or in `microphones`, only a name."""
    key: str = ""
    """Tells the same input again in a later run."""
    stamp: str = ""
    """Changes when the input does."""
    cost_s: float = 0.0
    """A guess at its seconds of audio, from its size."""
    start_s: float | None = None
    duration_s: float | None = None
    reference: str | None = None
    columns: dict[str, Any] | None = None
    listed_in: str | None = None
    table: str | None = None
    row: int = 0
    audio_column: str | None = None
    t60_s: float | None = None
    snr_db: float | None = None
    problem: str | None = None
    """Why it will fail, where the plan can already tell."""
    channel: int | None = None
    """The one that its list asks for."""
    archive: str | None = None
    """The tar, zip or Parquet file that holds the audio. `source` is then only a name."""
    member: str | None = None
    """Its place in `archive`, as JSON."""
    copy_as: str | None = None
    """With `--format same`: its path below the input folder, and so below `audio/`."""
    microphones: Microphones | None = None
    reference_microphones: Microphones | None = None
    """With these, `reference` is only a name."""
    has_own_id: bool = field(default=True, compare=False)
    """False for a list's row whose id was made from its path. This is never stored."""

    @property
    def origin(self) -> str | None:
        """The table, list or archive that names this input, if any does."""
        return self.table or self.listed_in or self.archive

    @property
    def files(self) -> list[str]:
        """What a worker opens to load it."""
        source = None if self.audio_column else self.archive or self.source
        if not (self.microphones or self.reference_microphones):  # planning asks every item
            return list(filter(None, (source, self.table, self.reference)))
        audio = files_of(source, self.microphones)
        reference = files_of(self.reference, self.reference_microphones)
        return list(filter(None, (*audio, self.table, *reference)))


_STORED = [name for name in Item.__slots__ if name != "has_own_id"]


def files_of(source: str | None, microphones: Microphones | None) -> list[str]:
    if microphones:
        return [url for url, _ in microphones]
    return [source] if source else []


@dataclass(frozen=True)
class Failure:
    id: str
    source: str
    stage: str
    reason: str
    missing: bool = False
    """Its file was not there. It is tried again once it is."""


@dataclass(frozen=True)
class Marker:
    """Written last: it says that a shard is done, and accounts for each of its items."""

    seconds: dict[str, float] = field(default_factory=dict)
    """The duration of each item that has rows, by id."""
    failures: list[Failure] = field(default_factory=list)
    """The items that failed, and have no rows."""
    turned_down: list[str] = field(default_factory=list)
    """Ids whose audio would have clipped."""
    outdated: list[Failure] = field(default_factory=list)
    """The items that failed when they were done again. Their earlier rows stay."""
    postponed: dict[str, str] = field(default_factory=dict)
    """Ids left to a later command: with storage's refusal, or "" if this one did not name them."""
    notes: dict[str, str] = field(default_factory=dict)
    """What a user should know of how an id's audio was read or written."""

    @property
    def ids(self) -> set[str]:
        return {*self.seconds, *self.postponed, *(failure.id for failure in self.failures)}

    def only(self, ids: Container[str]) -> Marker:
        return Marker(
            {name: value for name, value in self.seconds.items() if name in ids},
            [failure for failure in self.failures if failure.id in ids],
            [name for name in self.turned_down if name in ids],
            [failure for failure in self.outdated if failure.id in ids],
            {name: reason for name, reason in self.postponed.items() if name in ids},
            {name: note for name, note in self.notes.items() if name in ids},
        )

    def to_bytes(self) -> bytes:
        return json.dumps(self, default=vars).encode()

    @classmethod
    def from_bytes(cls, data: bytes) -> Marker:
        found = from_json(data)
        for name in ("failures", "outdated"):
            found[name] = [Failure(**failure) for failure in found.get(name, [])]
        return cls(**found)


def item_texts(items: list[Item]) -> Iterator[bytes]:
    """Each item as JSON, without the fields that none of them uses."""
    values = zip(*map(operator.attrgetter(*_STORED), items), strict=True)
    used = {
        name: column
        for name, column in zip(_STORED, values, strict=False)
        if column.count(None) < len(items)
    }
    rows = zip(*used.values(), strict=True)
    return map(to_json, map(dict, map(zip, itertools.repeat(tuple(used)), rows)))


def shard_record(texts: Iterable[bytes]) -> bytes:
    return b"[" + b",".join(texts) + b"]"


def to_json(value: Any) -> bytes:
    """orjson is several times as fast, but refuses a name that is not UTF-8, and loses NaN."""
    try:
        if (text := orjson.dumps(value)).find(b"null") < 0:
            return text
    except TypeError:
        pass
    return json.dumps(value).encode()


def from_json(text: bytes) -> Any:
    try:
        return orjson.loads(text)
    except ValueError:
        return json.loads(text)
