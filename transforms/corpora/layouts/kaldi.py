"""Kaldi's data folders: `wav.scp`, and beside it `segments`, `text` and `utt2spk`."""

import functools
import os
import re
from collections.abc import Iterator
from typing import Any

import pyarrow as pa

from kpfcp_core.errors import InputError
from schemas.records import Decoding
from transforms import storage
from transforms.corpora.discovery.file_kinds import FileKind
from transforms.corpora.discovery.file_tree import FileTree
from transforms.corpora.discovery.input_set import InputSet, hash_json, prefix_errors, sibling_url
from transforms.corpora.discovery.splits import split_from_folder_name
from transforms.corpora.layouts.base import Layout
from transforms.corpora.layouts.kaldi_scp import Recording, ScpFile, split_line
from transforms.corpora.layouts.kaldi_writer import WRITER
from transforms.corpora.layouts.relative_paths import RelativePathResolver
from transforms.corpora.manifests.formats import get_manifest_extension
from transforms.corpora.manifests.manifest_row import ManifestRow, make_failed_row, rows_to_items
from transforms.corpora.manifests.spans import Span, SpanParser
from transforms.corpora.manifests.text_file import TextFile

_BY_UTTERANCE = {"text": "text", "utt2spk": "speaker", "utt2lang": "language"}
_SIDE_FILES = ("segments", *_BY_UTTERANCE, "spk2gender")
_DERIVED_FILES = (
    *("spk2utt", "utt2dur", "reco2dur", "utt2num_frames", "utt2uniq", "frame_shift"),
    *("feats.scp", "cmvn.scp", "vad.scp", "reco2file_and_channel"),
)
"""These hold neither audio nor text, so no warning says that they were not read."""
_WAV_SCP = r"wav\.scp(\.gz)?"
_SEGMENT_CELLS = ("id", "recording", "start", "end", "channel")
_SEGMENT_DECODING = Decoding(end_tolerance_s=0.5)
"""This is the default `--max-overshoot` of Kaldi's `extract-segments`."""
_MAX_SECONDS = 1e9


def read(inputs: InputSet, text: TextFile) -> bool:
    if not (scp := find_scp(text)):
        return False
    name, side_files = scp.url.rpartition("/")[2], find_side_files(scp)
    split = None
    if _is_wav_scp(scp.url):
        split = split_from_folder_name(scp.url.split("/")[-2])
        for url in (sibling_url(scp.url, x) for x in _SIDE_FILES if x not in side_files):
            if os.path.islink(url):  # a rerun would take its rows for removed or changed
                raise InputError(f"{url} is a link to a file that is missing or unreachable")
    elif segments := _open_sibling(scp.url, "segments"):
        inputs.warn(f"{segments.url} is not read, since it belongs to wav.scp and not to {name}")
    folder = _DataFolder(scp, side_files, split)
    inputs.ledger.mark_manifest(scp.url, *(x.url for x in side_files.values()))
    for derived in _DERIVED_FILES if _is_wav_scp(scp.url) else ():
        inputs.ledger.set_kind(sibling_url(scp.url, derived), FileKind.DERIVED)
    inputs.add_layout_columns(folder.types(), scp.url)
    inputs.note_found(scp.url, "Kaldi's " + ", ".join([name, *side_files]))
    inputs.parts.append(lambda: rows_to_items(folder.rows(), scp.url))
    return True


def find_scp(text: TextFile) -> TextFile | None:
    """Return the file itself if it is an scp file or, for a side file, the `wav.scp` beside it."""
    if text.url.rpartition("/")[2] in (*_SIDE_FILES, "spk2utt"):
        return _open_sibling(text.url, "wav.scp")
    return text if get_manifest_extension(text.url) == "scp" else None


def find_side_files(scp: TextFile) -> dict[str, TextFile]:
    """Return the side files that exist, by name. Only a `wav.scp` has any."""
    names = _SIDE_FILES if _is_wav_scp(scp.url) else ()
    return {name: text for name in names if (text := _open_sibling(scp.url, name))}


def _is_wav_scp(url: str) -> bool:
    return bool(re.fullmatch(_WAV_SCP, url.rpartition("/")[2]))


def _open_sibling(url: str, name: str) -> TextFile | None:
    urls = (sibling_url(url, name + suffix) for suffix in ("", ".gz"))
    return next(
        (TextFile(x) for x in urls if storage.stat(x).stamp and not storage.is_folder(x)), None
    )


_Utterance = tuple[str, Recording, Span, dict[str, Any], Decoding | None]
"""This is a name, with its audio, columns and decoding."""


class _DataFolder:
    def __init__(self, scp: TextFile, side_files: dict[str, TextFile], split: str | None) -> None:
        self._scp = ScpFile(scp, RelativePathResolver(scp.url))
        self._side_files, self._split = side_files, split

    def types(self) -> dict[str, pa.DataType]:
        names = [column for name, column in _BY_UTTERANCE.items() if name in self._side_files]
        names += ["gender"] * ("spk2gender" in self._side_files) + ["split"] * bool(self._split)
        types = dict.fromkeys(names, pa.string())
        if "segments" in self._side_files:
            types |= {"recording": pa.string(), "start": pa.float64(), "duration": pa.float64()}
        return types | ({"channel": pa.int64()} if self._scp.has_channels else {})

    def rows(self) -> Iterator[ManifestRow]:
        tables = {x: _read_table(text) for x, text in self._side_files.items() if x != "segments"}
        by_utterance = [(new, tables[x]) for x, new in _BY_UTTERANCE.items() if x in tables]
        segments = self._side_files.get("segments")
        texts, has_channels = tables.get("text", {}), self._scp.has_channels
        transcribed: dict[str, int] = {}
        for number, found in self._read_segments(segments) if segments else self._read_whole():
            if isinstance(found, ManifestRow):
                yield found
                continue
            name, recording, span, columns, decoding = found
            if name in texts:
                audio = hash((recording.source, span))
                if transcribed.setdefault(name, audio) != audio:
                    raise InputError(
                        f"line {number} of {'segments' if segments else 'wav.scp'} gives {name!r} "
                        "other audio than an earlier line, so its transcript may belong to either"
                    )
            for column, table in by_utterance:
                columns[column] = table.get(name)
            if "spk2gender" in tables:
                columns["gender"] = tables["spk2gender"].get(columns.get("speaker") or "")
            if self._split:
                columns["split"] = self._split
            if has_channels:
                columns["channel"] = span.channel
            yield ManifestRow(
                name,
                recording.source,
                hash_json(name, recording.key),
                span,
                columns,
                problem=recording.problem,
                embedded=recording.embedded,
                decoding=decoding,
            )

    def _read_whole(self) -> Iterator[tuple[int, _Utterance]]:
        for number, name, recording in self._scp.read_recordings():
            span = Span(None, None, recording.channel)
            yield number, (name, recording, span, {}, recording.decoding)

    def _read_segments(self, text: TextFile) -> Iterator[tuple[int, _Utterance | ManifestRow]]:
        """Yield each line's utterance, or the row that fails for it."""
        recordings: dict[str, Recording] = {}
        for number, name, recording in self._scp.read_recordings():
            first = recordings.setdefault(name, recording)
            if (first.source, first.channel) != (recording.source, recording.channel):
                raise InputError(f"line {number}: the recording {name!r} is listed twice")

        def read_cells() -> Iterator[dict[str, Any]]:
            lines = (line.split() for _, line in text.numbered_lines())
            return (dict(zip(_SEGMENT_CELLS, cells, strict=False)) for cells in lines)

        parse_span = functools.partial(_parse_span, SpanParser(_SEGMENT_CELLS, read_cells))
        with prefix_errors(text.url):
            for number, line in text.numbered_lines():
                cells = line.split()
                name, parent = cells[0], cells[1] if len(cells) > 1 else ""
                recording = recordings.get(parent) or Recording(
                    text.url, parent, problem=f"its recording {parent!r} is not in wav.scp"
                )
                try:
                    span = _apply_pipe_channel(parse_span(cells), recording)
                except InputError as error:
                    source, key = recording.source, hash_json(name, recording.key)
                    place = f"line {number}"
                    row = make_failed_row(text.url, place, error, name=name, source=source, key=key)
                    yield number, row._replace(embedded=recording.embedded)
                    continue
                columns = {"recording": parent, "start": span.start_s, "duration": span.duration_s}
                decoding = _SEGMENT_DECODING
                if recording.decoding:
                    decoding = decoding | recording.decoding
                yield number, (name, recording, span, columns, decoding)


def _parse_span(parser: SpanParser, cells: list[str]) -> Span:
    """Parse a line of `segments`. `parser` takes what is not plain, and says what is wrong."""
    if len(cells) not in (4, 5):
        raise InputError("it is not `utterance recording start end`")
    try:
        start_s, end_s = float(cells[2]), float(cells[3])
    except ValueError:
        pass
    else:
        if len(cells) == 4 and 0 <= start_s < end_s < _MAX_SECONDS:
            return Span(start_s, round(end_s - start_s, 9))
        if end_s == -1:  # however it is spelt
            cells[3] = "-1"
    return parser.parse(dict(zip(_SEGMENT_CELLS, cells, strict=False)))


def _apply_pipe_channel(span: Span, recording: Recording) -> Span:
    """Count a segment's channel in its file, where its recording is one channel of that."""
    if recording.channel is None:
        return span
    if span.channel:
        raise InputError(f"its recording's pipe gives one channel, so it has no {span.channel}")
    return Span(span.start_s, span.duration_s, recording.channel)


def _read_table(text: TextFile) -> dict[str, str]:
    table: dict[str, str] = {}
    with prefix_errors(text.url):
        for number, line in text.numbered_lines():
            name, value = split_line(line)
            if table.setdefault(name, value) != value:
                raise InputError(f"line {number} gives {name!r} a second value")
    return table


def find_manifests(tree: FileTree) -> list[str]:
    """Find each `wav.scp`, except in the parts that Kaldi's `split_data.sh` makes of a folder."""
    return [x for x in tree.find(_WAV_SCP) if not re.search(r"(^|/)split\d+(utt)?/\d+/", x)]


def list_side_files(url: str) -> list[str]:
    names = (*_SIDE_FILES, "spk2utt") if _is_wav_scp(url) else ()
    return [sibling_url(url, name + suffix) for name in names for suffix in ("", ".gz")]


LAYOUT = Layout("Kaldi", read, find_manifests, write=WRITER, side_files=list_side_files)
