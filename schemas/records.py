"""The records of a job's plan and progress, kept as JSON under `_work/`."""

from __future__ import annotations

import itertools
import json
import operator
from collections.abc import Container, Iterable, Iterator, Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import Any, TypedDict

import orjson

Microphones = Sequence[tuple[str, int | None]]
"""These are one recording's files, in its channels' order. Each gives one channel, or all."""


@dataclass(frozen=True)
class AudioFile:
    url: str


@dataclass(frozen=True)
class TableCell:
    table: str
    row: int
    column: str


@dataclass(frozen=True)
class ArchiveMember:
    archive: str
    position: tuple[Any, ...] | None
    """These are the fields of `archives.Member`, or only the offset in a Kaldi archive.

    It is None if the member cannot be read.
    """


@dataclass(frozen=True)
class MicrophoneFiles:
    microphones: Microphones


Location = AudioFile | TableCell | ArchiveMember | MicrophoneFiles


class Conversion(TypedDict, total=False):
    """This is what a corpus does to a file's audio before it cuts it, as by a pipe command."""

    sample_rate: int
    channels: int
    """More channels than this are mixed down."""
    is_weighted: bool
    """The mix is ffmpeg's, which is the mean only for two channels."""
    source_rate: int
    source_channels: int
    """The corpus states these of the file, whatever its header says."""


class Decoding(TypedDict, total=False):
    """These rules of a corpus's own tools apply when an item's audio is read."""

    end_tolerance_s: float
    """A segment may run so far past the end of its recording."""
    conversion: Conversion


@dataclass(slots=True, unsafe_hash=True)
class Item:
    """An item is one input of a job. Its fields are the stored JSON's keys, in their order.

    Treat it as immutable. Declaring it frozen would make planning a fifth slower.
    """

    id: str
    source: str
    """This names the audio to the user. To find the audio, match on `location`."""
    key: str = ""
    """This identifies the same input in a later run."""
    stamp: str = ""
    """This changes whenever the input does."""
    cost_s: float = 0.0
    """This is a guess at its seconds of audio, from its size."""
    _: KW_ONLY
    start_s: float | None = None
    duration_s: float | None = None
    reference: str | None = None
    columns: dict[str, Any] | None = None
    listed_in: str | None = None
    table: str | None = None
    """Workers read its columns from `row` of this Parquet file."""
    row: int = 0
    audio_column: str | None = None
    t60_s: float | None = None
    snr_db: float | None = None
    problem: str | None = None
    """This says why it will fail, where the plan can already tell."""
    channel: int | None = None
    archive: str | None = None
    """This tar, zip or Parquet file holds the audio, at the place that `member` gives as JSON."""
    member: str | None = None
    copy_as: str | None = None
    """With `--format same`, this is its path below the input folder, and so below `audio/`."""
    microphones: Microphones | None = None
    reference_microphones: Microphones | None = None
    """If these are set, `reference` is only a name."""
    decoding: Decoding | None = None
    has_own_id: bool = field(default=True, compare=False)
    """This is False for a manifest's row whose id was made from its path. It is never stored."""

    @property
    def location(self) -> Location:
        """Return where the audio is."""
        if self.table and self.audio_column:
            return TableCell(self.table, self.row, self.audio_column)
        if self.archive:
            place = json.loads(self.member) if self.member else None
            if isinstance(place, dict):
                return TableCell(self.archive, place["row"], place["column"])
            return ArchiveMember(self.archive, place and tuple(place))
        if self.microphones:
            return MicrophoneFiles(tuple((url, channel) for url, channel in self.microphones))
        return AudioFile(self.source)

    @property
    def origin(self) -> str | None:
        """Return the table, manifest or archive that names this input, if any does."""
        return self.table or self.listed_in or self.archive

    @property
    def files(self) -> list[str]:
        """List the files that a worker opens to load it."""
        # Planning asks every item, so this does not build a `location`.
        source = None if self.audio_column else self.archive or self.source
        if not (self.microphones or self.reference_microphones):
            return list(filter(None, (source, self.table, self.reference)))
        audio = list_files(source, self.microphones)
        reference = list_files(self.reference, self.reference_microphones)
        return list(filter(None, (*audio, self.table, *reference)))


_STORED_FIELDS = [name for name in Item.__slots__ if name != "has_own_id"]


def list_files(source: str | None, microphones: Microphones | None) -> list[str]:
    if microphones:
        return [url for url, _ in microphones]
    return [source] if source else []


@dataclass(frozen=True)
class Failure:
    """A failure records why an item has no rows."""

    id: str
    source: str
    stage: str
    reason: str
    missing: bool = False
    """Its file was not there. It is retried once it is."""
    left_audio: bool = False
    """An earlier attempt wrote its audio file. That file is ours, so a retry may replace it."""


@dataclass(frozen=True)
class Marker:
    """A marker is written last. It says that a shard is done, and accounts for each item."""

    seconds: dict[str, float] = field(default_factory=dict)
    """This is the duration of each item that has rows, by id."""
    failures: list[Failure] = field(default_factory=list)
    """These items failed, and have no rows."""
    turned_down: list[str] = field(default_factory=list)
    """The audio of these ids was attenuated, since it would have clipped."""
    outdated: list[Failure] = field(default_factory=list)
    """These items failed when they were redone. Their earlier rows stay."""
    postponed: dict[str, str] = field(default_factory=dict)
    """These ids wait for a later command, with storage's refusal, or "" if they were not named."""
    notes: dict[str, str] = field(default_factory=dict)
    """These tell the user how an id's audio was read or written."""

    @property
    def ids(self) -> set[str]:
        return {*self.seconds, *self.postponed, *(failure.id for failure in self.failures)}

    def select(self, ids: Container[str]) -> Marker:
        return Marker(
            {name: value for name, value in self.seconds.items() if name in ids},
            [failure for failure in self.failures if failure.id in ids],
            [name for name in self.turned_down if name in ids],
            [failure for failure in self.outdated if failure.id in ids],
            {name: reason for name, reason in self.postponed.items() if name in ids},
            {name: note for name, note in self.notes.items() if name in ids},
        )

    def to_bytes(self) -> bytes:
        return json.dumps(self, default=_get_stored_fields).encode()

    @classmethod
    def from_bytes(cls, data: bytes) -> Marker:
        fields = from_json(data)
        for name in ("failures", "outdated"):
            fields[name] = [Failure(**failure) for failure in fields.get(name, [])]
        return cls(**fields)


def _get_stored_fields(record: Marker | Failure) -> dict[str, Any]:
    """Leave out `left_audio` in the usual case, so that earlier releases can read the marker."""
    return {name: value for name, value in vars(record).items() if value or name != "left_audio"}


def encode_items(items: list[Item]) -> Iterator[bytes]:
    """Encode each item as JSON, without the fields that none of them uses."""
    values = zip(*map(operator.attrgetter(*_STORED_FIELDS), items), strict=True)
    used = {
        name: column
        for name, column in zip(_STORED_FIELDS, values, strict=False)
        if column.count(None) < len(items)
    }
    rows = zip(*used.values(), strict=True)
    return map(to_json, map(dict, map(zip, itertools.repeat(tuple(used)), rows)))


def join_encoded_items(texts: Iterable[bytes]) -> bytes:
    return b"[" + b",".join(texts) + b"]"


def to_json(value: Any) -> bytes:
    """Encode with orjson, which is faster, unless it refuses a non-UTF-8 name or may lose a NaN."""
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
