"""Parsing the span of its file that a manifest's row asks for: start, duration and channel."""

import re
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

from kpfcp_core.errors import InputError
from transforms.corpora.manifests.seconds import AmbiguousManifestError, SecondsParser

ORIGINAL = "original_"
"""This prefix marks a column that describes the recording that the audio was cut from."""

_TOLERANCE_S = 0.1
_END_OF_FILE = (-1, "-1", "-1.0")
_SIDES = {"a": 0, "b": 1, "l": 0, "r": 1, "left": 0, "right": 1}
_ROLE = re.compile(r"(start|offset|end|duration)(?:_s|_sec|_secs|_seconds)?")
_EDGES = "start|starts|begin|beg|onset|offset|end|stop|finish|from|to|[tx]m(?:in|ax)|t[01]"
_LENGTHS = "duration|dur|length|len"
_UNITS = (
    "(?:times?|timestamp|timecode|t|ts|tc|ms|msecs?|millis|milliseconds?|us|s|secs?|seconds?|min"
    "|minutes?|samples?|frames?|pos|idx|index|at|in|seg|segment|utt|utterance|clip|audio|speech)"
)
_CELL_ERROR = re.compile(r"#n/a$|#[a-z/0]+[!?]$|=")
_NUMBER = re.compile(r"[-+]?[\d.,: ]*\d *[a-z]{0,7}|\d[\d:.hms ]*")


class Span(NamedTuple):
    start_s: float | None = None
    duration_s: float | None = None
    channel: int | None = None


class SpanParser:
    """This parses the spans of a manifest that has these columns."""

    def __init__(
        self,
        names: Iterable[str],
        rows: Callable[[], Iterable[dict[str, Any]]],
        *,
        semicolons: bool = False,
        strict: bool = True,
    ) -> None:
        """With `strict`, refuse a column that looks like a time but is not understood."""
        names = list(names)
        roles = {name: _get_role(name) for name in names}
        self._starts, self._ends, self._durations, self._channels = (
            [name for name in names if roles[name] in wanted]
            for wanted in (("start", "offset"), ("end",), ("duration",), ("channel",))
        )
        cuts = bool(self._starts) and not self._ends and "duration" not in names and strict
        if not cuts:  # then a `duration_s` only describes the file
            self._durations = [name for name in self._durations if name == "duration"]
        words = f"{_EDGES}|{_LENGTHS}" if cuts and not self._durations else _EDGES
        self._ambiguous = [x for x in names if strict and not roles[x] and _is_time(x, words)]
        times = self._starts + self._ends + self._durations
        self.times = times
        """These columns cut the audio, so `parse` refuses a row with anything else in them."""
        self.columns = [*times, *self._channels, *self._ambiguous]
        """These columns bear on the span."""
        self.has_spans = bool(self.columns)
        self.is_plain = set(self.columns) <= {"start", "duration"}
        """No column but `start` and `duration` bears on the span."""

        def values() -> Iterator[Any]:
            return (row.get(name) for row in rows() for name in times)

        self.seconds = SecondsParser(values, semicolons=semicolons)

    def parse(self, row: dict[str, Any]) -> Span:
        if self._ambiguous:
            self._refuse_ambiguous(row)
        start_s = self._parse_time(row, self._starts)
        duration_s = self._parse_time(row, self._durations)
        if duration_s == 0:
            raise InputError("the duration 0 is not a positive number of seconds")
        if self._ends:
            duration_s = self._parse_duration_to_end(row, start_s or 0, duration_s)
        channel = _parse_channel(row.get(self._channels[0])) if self._channels else None
        return Span(start_s, duration_s, channel)

    def is_bad(self, name: str, value: Any) -> bool:
        """Say whether this value fails its row, whatever the rest of the manifest holds."""
        try:
            self.parse({name: value})
        except InputError as error:
            return not isinstance(error, AmbiguousManifestError)
        return False

    def to_seconds(self, row: dict[str, Any], name: str) -> float | None:
        """Parse one column of times. An end of -1 is not known, and so is None."""
        value = row.get(name)
        return None if value in _END_OF_FILE else self.seconds.parse(value, name)

    def _parse_time(self, row: dict[str, Any], names: list[str]) -> float | None:
        if len(names) == 1:
            return self.seconds.parse(row.get(names[0]), names[0])
        first = None
        for name in names:
            seconds = self.seconds.parse(row.get(name), name)
            if first is None:
                first = seconds
            elif seconds is not None and abs(seconds - first) > _TOLERANCE_S:
                raise InputError(f"{_quote_names(names)} disagree: keep one, and rename the other")
        return first

    def _parse_duration_to_end(
        self, row: dict[str, Any], start_s: float, duration_s: float | None
    ) -> float | None:
        ends = [name for name in self._ends if row.get(name) not in _END_OF_FILE]
        if (end_s := self._parse_time(row, ends)) is None:
            return duration_s
        if end_s <= start_s:
            raise InputError(f"the {ends[0]}, {end_s:g}, is not after the start, {start_s:g}")
        if duration_s is not None and abs(start_s + duration_s - end_s) > _TOLERANCE_S:
            names = _quote_names([ends[0], self._durations[0]])
            raise InputError(f"{names} disagree: keep one, and rename the other")
        return duration_s or round(end_s - start_s, 9)

    def _refuse_ambiguous(self, row: dict[str, Any]) -> None:
        if ambiguous := [x for x in self._ambiguous if _NUMBER.fullmatch(str(row.get(x))[:40])]:
            raise AmbiguousManifestError(
                f"a column looks like a time, but is not understood: {_quote_names(ambiguous)}. "
                "To cut the audio, give seconds in `start`, and `end` or `duration`. To carry a "
                f"column along, put `{ORIGINAL}` before its name"
            )


def is_span_column(name: str) -> bool:
    return bool(_get_role(name)) or _is_time(name, f"{_EDGES}|{_LENGTHS}")


def is_in_seconds(name: str) -> bool:
    """Say whether a column's name is that of a start, an end or a duration, in seconds."""
    return _get_role(name.removeprefix(ORIGINAL)) not in (None, "channel")


def mark_as_original(name: str) -> str:
    """Prefix a column's name if a reader would otherwise cut or pair the audio by it."""
    has_meaning = name == "reference" or _get_role(name) not in (None, "duration") or _is_time(name)
    return ORIGINAL + name if has_meaning else name


def _get_role(name: str) -> str | None:
    lower = name.strip().lower()
    match = _ROLE.fullmatch(lower)
    return match[1] if match else "channel" if lower == "channel" else None


def _is_time(name: str, words: str = _EDGES) -> bool:
    """Match names like `start_ms`, `endTime` or `Begin (s)`, not `start_date` or `front_end`."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])|[\W_]+", " ", name[:60]).strip().lower()
    before, after = rf"(?:{_UNITS} |time|t)", rf"(?: {_UNITS}|time|ms|sec|sample|frame)"
    return bool(re.fullmatch(rf"{before}{{0,2}}(?:{words}){after}{{0,3}}", spaced))


def _parse_channel(value: Any) -> int | None:
    """Return a channel's number. A word such as `radio` is a label, and selects nothing."""
    if isinstance(value, list) and len(value) == 1:
        value = value[0]
    text = "" if value is None else str(value).strip().lower()
    if number := re.fullmatch(r"(\d{1,9})(?:\.0)?", text):
        return int(number[1])
    if re.fullmatch(r"(?:ch|chan|channel)?[-+\[\]\d.,; _]+", text) or _CELL_ERROR.match(text):
        raise InputError(f"the channel {value!r} is not one number, counted from 0")
    return _SIDES.get(text)


def _quote_names(names: list[str]) -> str:
    return " and ".join(map(repr, names))
