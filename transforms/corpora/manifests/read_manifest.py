"""Interpreting the columns of a manifest, whatever its file format."""

import contextlib
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import pyarrow as pa

from kpfcp_core.errors import InputError
from schemas.records import Decoding
from schemas.tables import AUDIO_PROPERTIES
from transforms.corpora.containers.embedded_audio import EmbeddedAudioFinder
from transforms.corpora.discovery.input_set import InputSet, hash_json
from transforms.corpora.manifests.formats import AUDIO_COLUMNS
from transforms.corpora.manifests.formats.headers import NUMBERED, find_numbered_columns
from transforms.corpora.manifests.formats.table import BadRow, ManifestTable
from transforms.corpora.manifests.manifest_row import (
    ManifestRow,
    make_default_id,
    make_failed_row,
    parse_id,
    rows_to_items,
)
from transforms.corpora.manifests.microphones import FileLocator
from transforms.corpora.manifests.seconds import AmbiguousManifestError
from transforms.corpora.manifests.spans import Span, SpanParser, is_in_seconds

OUTPUT_COLUMNS = ("source", "method", *(field.name for field in AUDIO_PROPERTIES))
"""A manifest that has all of these describes kpfcp's own output, which is already cut."""

_TIME_COLUMNS = ("start", "duration")
_WHOLE_FILE = Span()


def add_manifest_table(
    inputs: InputSet,
    manifest: ManifestTable,
    amend: Callable[[ManifestRow], ManifestRow] | None = None,
    decoding: Decoding | None = None,
) -> None:
    """Add a manifest's columns and items. `amend` lets a layout change each row."""
    audio = find_audio_columns(list(manifest.types))
    carried = [name for name in manifest.types if name not in (*audio, "id")]
    times = _RowParser(manifest, carried).find_times_in_text()
    for name in carried:
        if name in times:
            inputs.add_time_column(name, manifest.url)
        else:
            dtype = pa.float64() if name in _TIME_COLUMNS else manifest.types[name]
            inputs.add_column(name, dtype, manifest.url)

    def rows() -> Iterator[ManifestRow]:  # by now, a resumed dataset has had its say on the types
        seconds = [x for x in times if inputs.columns.get(x) == pa.float64()]
        is_whole_input = len(inputs.parts) == 1
        return read_rows(manifest, carried, seconds, needs_good_row=is_whole_input)

    items = functools.partial(
        rows_to_items, url=manifest.url, policy=inputs.policy, decoding=decoding
    )
    inputs.parts.append(lambda: items(map(amend, rows()) if amend else rows()))


def find_audio_columns(names: list[str]) -> list[str]:
    """Find the column that names the audio, or one column for each microphone.

    In a survey's table it is `source`, and any `path` is a column of the survey's input.
    """
    if "source" in names and "est_t60_s" in names:
        return ["source"]
    for name in AUDIO_COLUMNS:
        if name == NUMBERED and (numbered := find_numbered_columns(names)):
            return numbered
        if name in names:
            return [name]
    return [AUDIO_COLUMNS[0]]


def read_rows(
    manifest: ManifestTable,
    carried: list[str],
    times: Sequence[str] = (),
    *,
    needs_good_row: bool = False,
) -> Iterator[ManifestRow]:
    """Parse each row, keeping the columns that `carried` names, and `times` as seconds.

    A bad row fails alone. But a manifest with no audio column is refused, and with
    `needs_good_row` so is one whose rows are all bad.
    """
    parser = _RowParser(manifest, carried, times)
    first_problem, has_good_row = None, False
    for number, row in manifest.rows():
        if parser.numbered:
            path: Any = [row[name] for name in parser.numbered if row.get(name)]
        else:
            path = row.get(parser.audio)
        try:
            if not path or not str(path).strip():
                no_path = f"{manifest.unit} {number} has no `{parser.audio}`"
                raise InputError(row.cause if isinstance(row, BadRow) else no_path)
            parsed, has_good_row = parser.parse(number, path, row), True
        except AmbiguousManifestError as error:
            raise InputError(f"{manifest.unit} {number}: {error}") from error
        except InputError as error:
            parsed = parser.fail(number, row, error)
            first_problem = first_problem or parsed.problem
            if parser.audio not in manifest.types:
                raise InputError(first_problem) from error
        yield parsed
    if needs_good_row and first_problem and not has_good_row:
        raise InputError(first_problem)


class _RowParser:
    def __init__(
        self, manifest: ManifestTable, carried: list[str], times: Sequence[str] = ()
    ) -> None:
        names, self._times = list(manifest.types), times
        audio = find_audio_columns(names)
        self.audio, self._manifest, self._carried = audio[0], manifest, carried
        self.numbered = audio if len(audio) > 1 else []
        self._is_cut = self.audio == "path" and all(name in names for name in OUTPUT_COLUMNS)
        self._spans = SpanParser(
            names,
            lambda: (row for _, row in manifest.rows()),
            semicolons=manifest.semicolons,
            strict=self.audio != "source",
        )
        self._finder, self._locator = EmbeddedAudioFinder(), FileLocator(manifest.url)

    def find_times_in_text(self) -> list[str]:
        """Find the columns of text that hold only seconds, besides `start` and `duration`."""
        texts = [x for x in self._carried if self._manifest.types[x] == pa.string()]
        names = [x for x in texts if is_in_seconds(x) and x not in _TIME_COLUMNS]
        unchecked = {x for x in names if self._is_cut or x not in self._spans.times}
        for _, row in self._manifest.rows() if unchecked else ():
            for name in unchecked.intersection(names):
                try:
                    self._spans.to_seconds(row, name)
                except InputError:
                    names.remove(name)
        return names

    def parse(self, number: int, path: Any, row: dict[str, Any]) -> ManifestRow:
        url, problem = self._manifest.url, None
        source, microphones = self._locator.locate(path)
        own_id = parse_id(row.get("id"))
        name = own_id or make_default_id(microphones[0][0] if microphones else source, url)
        embedded = self._finder.find(source) if "#" in source and not microphones else None
        if source.endswith("|"):
            source, problem = url, describe_pipe(self._manifest.unit, number, str(path))
        columns = {name: row.get(name) for name in self._carried}
        parse = self._spans.seconds.parse
        start_s = parse(row["start"], "start") if "start" in row else None
        duration_s = parse(row["duration"], "duration") if "duration" in row else None
        if "start" in columns:
            columns["start"] = start_s
        if "duration" in columns:
            columns["duration"] = duration_s
        if self._is_cut or not self._spans.has_spans or (embedded and embedded.is_cut):
            span = _WHOLE_FILE
        elif self._spans.is_plain and duration_s != 0:
            span = Span(start_s, duration_s)
        else:
            span = self._spans.parse(row)
        for column in self._times:
            columns[column] = self._spans.to_seconds(row, column)
        # Datasets find their rows again by this stored key, so no other time column may enter it.
        key = hash_json(name, source) if own_id else hash_json(source, start_s, duration_s)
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
            embedded=embedded,
            microphones=microphones,
            reference_microphones=references,
            has_own_id=bool(own_id),
        )

    def fail(self, number: int, row: dict[str, Any], cause: InputError) -> ManifestRow:
        """Make a bad row's failure. It keeps the id, the audio and the columns that can be told."""
        url, cells = self._manifest.url, row.cells if isinstance(row, BadRow) else row
        name = own_id = parse_id(cells.get("id"))
        source = key = None
        if str(cells.get(self.audio) or "").strip():
            with contextlib.suppress(InputError):
                located, microphones = self._locator.locate(cells[self.audio])
                source = microphones[0][0] if microphones else located
                name = own_id or make_default_id(source, url)
                if not own_id:
                    key = hash_json(source, [cells.get(x) for x in self._spans.columns])
        place = f"{self._manifest.unit} {number}"
        failed = make_failed_row(url, place, cause, name=name, source=source, key=key)
        times = {*_TIME_COLUMNS, *self._times, *self._spans.columns}
        columns = {x: None if x in times else row.get(x) for x in self._carried}
        return failed._replace(columns=columns, has_own_id=bool(own_id))


def describe_pipe(unit: str, number: int, command: str) -> str:
    return f"{unit} {number} is a pipe command, which is never run: {command}"
