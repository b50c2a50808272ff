"""Turning Lhotse's cuts into rows: where the audio is, and which words it holds."""

import json
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

from kpfcp_core.errors import InputError
from schemas.records import Conversion, Decoding, Microphones
from transforms.corpora.containers.embedded_audio import EmbeddedAudio
from transforms.corpora.discovery.input_set import InputSet, hash_json
from transforms.corpora.layouts import lhotse_shar
from transforms.corpora.layouts.lhotse_supervisions import (
    Object,
    merge_supervisions,
    shift_alignment,
)
from transforms.corpora.layouts.pipes import Pipe, parse_pipe
from transforms.corpora.layouts.relative_paths import RelativePathResolver
from transforms.corpora.manifests.formats.table import BadRow, Rows
from transforms.corpora.manifests.manifest_row import ManifestRow, make_failed_row
from transforms.corpora.manifests.microphones import join_sources
from transforms.corpora.manifests.seconds import SecondsParser
from transforms.corpora.manifests.spans import Span
from transforms.utterance import escape_undecodable

_READABLE_CUTS = ("MonoCut", "MultiCut", "Cut")
_DECODING = Decoding(end_tolerance_s=0.5)
"""This is the default of Lhotse's tolerance for a mismatch of durations."""
_MALFORMED = (LookupError, TypeError, AttributeError, ValueError, OverflowError, RecursionError)
_parse_seconds = SecondsParser(tuple).parse


class _Audio(NamedTuple):
    source: str
    key: str
    embedded: EmbeddedAudio | None
    channel: int | None = None
    microphones: Microphones | None = None
    conversion: Conversion | None = None


class CutReader:
    """This reads the cuts of the manifest at `url`, once and in order."""

    def __init__(self, inputs: InputSet, url: str, split: str | None) -> None:
        self._inputs, self._url, self._split = inputs, url, split
        self._scope = url.removesuffix(".gz")
        self._guessed: list[str] = []
        self._resolver = RelativePathResolver(url)
        recordings = lhotse_shar.find_recordings(url)
        self._shard = lhotse_shar.RecordingShard(recordings) if recordings else None

    def read_rows(self, cuts: Rows) -> Iterator[ManifestRow]:
        for number, cut in cuts:
            try:
                rows = self._read_cut(cut)
            except InputError as error:
                rows = [self._fail(number, cut, error)]
            except _MALFORMED as error:
                rows = [self._fail(number, cut, f"it is not as Lhotse writes it: {error!r}")]
            yield from rows
        if self._shard and (unread := self._shard.list_untaken()):
            self._inputs.ledger.add_unread_members(self._shard.url, unread)
        if self._guessed:
            self._inputs.warn(
                f"in {self._url}, the text of {len(self._guessed)} rows is a guess, as of "
                f"{self._guessed[0]}. Each holds part of a supervision whose words have no times, "
                "and gets those words only if it holds over half of it"
            )

    def _fail(self, number: int, cut: Object, cause: object) -> ManifestRow:
        name = None if cut.get("id") is None else escape_undecodable(str(cut["id"]))
        key = hash_json(name, self._scope) if name else None
        row = make_failed_row(self._url, f"line {number}", cause, name=name, key=key)
        return row._replace(columns={"split": self._split}) if self._split else row

    def _read_cut(self, cut: Object) -> list[ManifestRow]:
        """Return a row for each channel, or one for an array or for all channels of one file."""
        recording = _get_recording(cut)
        name = escape_undecodable(str(cut["id"]))
        start_s = _parse_seconds(cut.get("start"), "start")
        if (duration_s := _parse_seconds(cut.get("duration"), "duration")) == 0:
            raise InputError("the duration 0 is not a positive number of seconds")
        sources = {int(x): source for source in recording["sources"] for x in source["channels"]}
        wanted = _parse_channels(cut.get("channel")) or list(sources)
        if missing := [x for x in wanted if x not in sources]:
            raise InputError(f"its recording has no channel {missing[0]}")
        in_shard = None
        if sources[wanted[0]]["type"] == "shar" and self._shard:
            in_shard = self._shard.take(str(cut["id"]))
        together = wanted == sources[wanted[0]]["channels"]
        rows = []
        for channels in [wanted] if together or self._inputs.array else [[x] for x in wanted]:
            parts = [channels] if together else [[x] for x in channels]
            row_id = name if channels == wanted else f"{name}_ch{channels[0]}"
            if in_shard and together:
                audio = _Audio(*in_shard)
            else:
                key = hash_json(row_id, self._scope)
                audio = self._locate(key, [(sources[part[0]], part) for part in parts])
            seconds = duration_s or float(recording.get("duration") or math.inf)
            columns, is_guess = merge_supervisions(
                _choose_supervisions(cut, channels, start_s or 0), seconds
            )
            if is_guess:
                self._guessed.append(row_id)
            columns["recording"] = escape_undecodable(str(recording["id"]))
            columns |= {"channel": audio.channel, "start": start_s, "duration": duration_s}
            columns["custom"] = self._encode_custom(cut["custom"]) if cut.get("custom") else None
            if self._split:
                columns["split"] = self._split
            rows.append(
                ManifestRow(
                    row_id,
                    audio.source,
                    audio.key,
                    Span(start_s, duration_s, audio.channel),
                    columns,
                    embedded=audio.embedded,
                    microphones=audio.microphones,
                    decoding=_make_decoding(recording, audio.conversion),
                )
            )
        return rows

    def _locate(self, key: str, parts: list[tuple[Object, list[int]]]) -> _Audio:
        """Find the audio of these sources, each with the channels that are wanted of it."""
        pipes = [_parse_source(source, channels) for source, channels in parts]
        conversion = pipes[0].conversion
        if len(pipes) > 1 and any(
            x.conversion != conversion or (x.conversion or {}).keys() - {"sample_rate"}
            for x in pipes
        ):
            raise InputError("its files' pipes mix or resample each on its own: omit --array")
        files = tuple([(self._resolver.resolve(x.path), x.channel) for x in pipes])
        if len(files) == 1:
            return _Audio(files[0][0], key, None, files[0][1], None, conversion)
        return _Audio(join_sources(url for url, _ in files), key, None, None, files, conversion)

    def _encode_custom(self, custom: Object) -> str | None:
        if self._shard:
            custom = {name: x for name, x in custom.items() if not lhotse_shar.is_placeholder(x)}
        return json.dumps(custom) if custom else None


def _get_recording(cut: Object) -> Object:
    if isinstance(cut, BadRow):
        raise InputError(cut.cause)
    if (kind := cut.get("type", _READABLE_CUTS[0])) not in _READABLE_CUTS:
        raise InputError(
            f"it is a Lhotse {kind}, which has no one file: save its audio with Lhotse first"
        )
    if not (recording := cut.get("recording")):
        raise InputError("it has no recording, as in a Lhotse manifest of features alone")
    return recording


def _make_decoding(recording: Object, conversion: Conversion | None) -> Decoding:
    """Of Lhotse's transforms, only a change of sample rate is applied."""
    for transform in recording.get("transforms") or ():
        rate = transform.get("kwargs", {}).get("target_sampling_rate")
        earlier = (conversion or {}).get("sample_rate")
        if transform.get("name") != "Resample" or (earlier and earlier < rate):
            raise InputError(
                f"Lhotse transforms its recording by {transform.get('name')}, which is not "
                "applied: save its audio with Lhotse first"
            )
        conversion = (conversion or Conversion()) | Conversion(sample_rate=int(rate))
    return _DECODING | Decoding(conversion=conversion) if conversion else _DECODING


def _parse_channels(value: Any) -> list[int]:
    return [] if value is None else list(map(int, value if isinstance(value, list) else [value]))


def _parse_source(source: Object, channels: list[int]) -> Pipe:
    """Return where one of the recording's channels is, or all those of the source."""
    kind, value = source["type"], source["source"]
    if kind in ("file", "url"):
        pipe = Pipe(value.strip())
    elif kind == "shar":
        raise InputError("its audio is in Shar, which needs `cuts.N.jsonl.gz` by `recording.N.tar`")
    elif kind != "command":
        raise InputError(f"its Lhotse source is of the type {kind!r}, which is not read")
    else:
        try:
            pipe = parse_pipe(value.strip().removesuffix("|"))
        except InputError as error:
            raise InputError(
                f"its source is a pipe command, which is never run: {value} ({error})"
            ) from error
    if pipe.channel is None and channels != source["channels"]:
        return Pipe(pipe.path, source["channels"].index(channels[0]), pipe.conversion)
    return pipe


def _choose_supervisions(cut: Object, channels: list[int], start_s: float) -> list[Object]:
    """Return the supervisions of these channels in order, with times from the cut's start."""
    chosen = [
        shift_alignment(x, start_s)
        for x in cut.get("supervisions") or ()
        if not set(channels).isdisjoint(_parse_channels(x.get("channel")) or channels)
    ]
    return sorted(chosen, key=lambda x: float(x["start"])) if len(chosen) > 1 else chosen
