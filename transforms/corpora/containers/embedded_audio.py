"""Reading audio inside another file: a member of an archive, or a cell of a Parquet table."""

import contextlib
import functools
import io
import json
import re
import threading
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import soundfile

from kpfcp_core.checks import check_channels, check_rate
from kpfcp_core.errors import InputError
from schemas.records import ArchiveMember, Item, TableCell
from schemas.tables import holds_audio, read_features
from transforms import storage
from transforms.corpora.containers import kaldi_archives
from transforms.corpora.containers.archives import Archive, Member
from transforms.storage import file_cache, parquet
from transforms.storage.listing import refuse_special
from transforms.utterance import escape_undecodable

_SOURCE = re.compile(r"(?is)(.+?\.(?:tar|tar\.gz|tgz|zip|parquet|ark))#(.+)")
_USUAL_ENTRY_BYTES = 300_000
_cache = threading.local()


class EmbeddedAudio(NamedTuple):
    archive: str
    member: str
    """This is JSON: a `Member`, a Kaldi archive's offset, or the row and the column of a cell."""
    size: int
    is_cut: bool
    """The times that came with it describe an earlier, longer recording."""


class EmbeddedAudioFinder:
    """This finds audio by the `source` that a job gave it: `ARCHIVE#NAME` or `TABLE#ROW`.

    In a Kaldi archive, the name is the offset.
    """

    def __init__(self) -> None:
        self._members: dict[str, dict[str, Member | str]] = {}
        self._tables: dict[str, tuple[str | None, int]] = {}

    def find(self, source: str) -> EmbeddedAudio | None:
        if not (match := _SOURCE.fullmatch(source)):
            return None
        url, name = match.groups()
        if url.lower().endswith(".ark"):
            is_offset = re.fullmatch("[0-9]{1,18}", name)
            return locate_kaldi_entry(url, int(name), _USUAL_ENTRY_BYTES) if is_offset else None
        if url not in self._members and url not in self._tables:
            self._index(url)
        if url in self._tables:
            column, size = self._tables[url]
            if column and (place := re.fullmatch(rf"([0-9]{{1,18}})(/{re.escape(column)})?", name)):
                cell = json.dumps({"row": int(place[1]), "column": column})
                return EmbeddedAudio(url, cell, size, is_cut=not place[2])
        elif isinstance(member := self._members[url].get(name), Member):
            return EmbeddedAudio(url, json.dumps(member), member.size, is_cut=False)
        return None

    def _index(self, url: str) -> None:
        if not (info := storage.stat(url)).stamp or storage.is_folder(url):
            self._members[url] = {}
        elif url.lower().endswith(".parquet"):
            with parquet.open_reader(url) as file:
                size = info.size // max(file.metadata.num_rows, 1)
                self._tables[url] = find_audio_cell_column(file.schema_arrow), size
        else:
            with contextlib.closing(Archive(url)) as archive:
                self._members[url] = {
                    escape_undecodable(name): x for name, x in archive.list_members()
                }


def locate_kaldi_entry(archive: str, offset: int, size: int) -> EmbeddedAudio:
    """Return the audio at an offset of a Kaldi archive. `size` only serves to guess its cost."""
    return EmbeddedAudio(archive, f"[{offset}]", size, False)


def name_uncut_cell(cell: TableCell) -> str:
    """Return `TABLE#ROW/COLUMN`. Unlike `TABLE#ROW`, a manifest's times cut this source."""
    return f"{cell.table}#{cell.row}/{cell.column}"


def find_audio_cell_column(schema: pa.Schema) -> str | None:
    """Find the column that holds a table's audio. Hugging Face stores images in the same shape."""
    kinds = {
        name: x.get("_type") for name, x in read_features(schema).items() if isinstance(x, dict)
    }
    names = [x.name for x in schema if holds_audio(x) or _holds_arrays(x)]
    names = [x for x in names if x != "reference" and kinds.get(x) not in ("Image", "Pdf", "Nifti")]
    names.sort(
        key=lambda x: (x != "audio", kinds.get(x) != "Audio", x.startswith(("image", "img")))
    )
    return names[0] if names else None


def _holds_arrays(field: pa.Field) -> bool:
    names = {inner.name for inner in field.type} if pa.types.is_struct(field.type) else set()
    return {"array", "sampling_rate"} <= names


@contextlib.contextmanager
def fetch_audio(item: Item, row: dict[str, Any]) -> Iterator[str | bytes]:
    """Yield the path or the bytes for the decoder. `row` is the item's row in `item.table`."""
    match item.location:
        case TableCell(table) as cell if table != item.table and item.start_s is not None:
            copy = functools.partial(_copy_cell, cell)  # for the recording's other segments
            with file_cache.open_cached_copy("cell", cell, copy) as path:
                yield path
        case TableCell(table, index, column):
            if (table, index) != (item.table, item.row):
                row = parquet.read_row(table, index)
            yield read_audio_cell(row[column], table)
        case ArchiveMember(archive, (offset,)):
            extract = functools.partial(kaldi_archives.copy_entry, archive, offset)
            with file_cache.open_cached_copy("member", (archive, offset), extract) as path:
                yield path
        case ArchiveMember(archive, position) if position:
            unpack = functools.partial(_unpack, archive, Member(*position))
            with file_cache.open_cached_copy("member", (archive, position), unpack) as path:
                yield path
        case _:
            yield item.source


def read_audio_cell(cell: dict[str, Any] | None, table: str) -> str | bytes:
    cell = cell or {}
    if cell.get("bytes") is not None:
        return bytes(cell["bytes"])
    if cell.get("array") is not None:
        return _encode_wav(cell["array"], cell.get("sampling_rate"))
    if cell.get("path"):
        return storage.resolve(cell["path"], table)
    raise InputError("its audio cell is empty")


def _encode_wav(values: list[Any], rate: int | None) -> bytes:
    try:
        samples = np.array(values)
        if samples.dtype.kind == "i":  # 16-bit samples that were never scaled
            samples = samples / 2**15
        samples = samples.astype(np.float32)
    except (TypeError, ValueError) as error:
        raise InputError("its array is not one of numbers") from error
    if samples.ndim > 2 or rate is None:
        raise InputError("its cell needs an array of one or two axes, and a sampling_rate")
    if samples.ndim == 2:
        samples = samples.T if len(samples) <= samples.shape[1] else samples
        check_channels(samples.shape[1])
    soundfile.write(file := io.BytesIO(), samples, check_rate(rate), "FLOAT", format="WAV")
    return file.getvalue()


def _copy_cell(cell: TableCell, path: str) -> None:
    audio = read_audio_cell(parquet.read_row(cell.table, cell.row)[cell.column], cell.table)
    with open(path, "wb") as file:
        file.write(audio if isinstance(audio, bytes) else _read_linked_file(audio))


def _read_linked_file(url: str) -> bytes:
    try:
        refuse_special(url)
        return storage.read(url)
    except OSError as error:
        raise InputError(f"cannot read it: {storage.error_text(error)}") from error


def _unpack(url: str, member: Member, path: str) -> None:
    if getattr(_cache, "url", None) != url:
        close_cached_archive()
        _cache.archive, _cache.url = Archive(url), url
    try:
        with open(path, "wb") as file:
            _cache.archive.copy(member, file)
    except BaseException:
        close_cached_archive()
        raise


def close_cached_archive() -> None:
    """Close the archive that stayed open for its next member."""
    _cache.url = None
    if archive := _cache.__dict__.pop("archive", None):
        archive.close()
