"""The inputs that a scan finds, and how their ids, keys and costs are made."""

from __future__ import annotations

import contextlib
import hashlib
import itertools
import json
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, TypeVar

import orjson
import pyarrow as pa

from kpfcp_core.errors import InputError
from schemas.records import Item
from transforms import storage
from transforms.audio.extensions import estimate_bytes_per_second
from transforms.corpora.discovery.ledger import Ledger
from transforms.corpora.discovery.ledger_report import LedgerReport
from transforms.corpora.discovery.repeats import RepeatCounter
from transforms.corpora.manifests.text_file import TextFile
from transforms.storage.dataset import Dataset
from transforms.utterance import escape_undecodable

T = TypeVar("T")

_OVERHEAD_S = 0.5
_BATCH_SIZE = 8192
# `json.dumps(..., default=str)` builds this at every call, which takes longer than the encoding.
_encode_json = json.encoder.c_make_encoder(  # type: ignore[attr-defined]
    None, str, json.encoder.encode_basestring_ascii, None, ": ", ", ", False, False, True
)


class ReaderPolicy:
    """These are today's rules for reading. An old format overrides them to resume its datasets."""

    detects_layouts = True
    """Transcripts, manifests and the names of splits are looked for beside audio and tables."""
    reads_annotations = True
    """In a folder, subtitles and the like cut the recording that they lie beside."""
    readers: ClassVar[Mapping[str, Callable[[InputSet, TextFile], bool]]] = {}
    """These replace `Layout.read`, by the layout's name."""

    def stamp_row(
        self, audio: tuple[Any, ...], problem: str | None, channel: int | None, columns: Any
    ) -> str:
        """Hash a manifest's row. `audio` holds its files' stamps, its start and its duration."""
        try:
            return hashlib.sha256(orjson.dumps((audio, problem, channel, columns))).hexdigest()[:20]
        except TypeError:  # as for a name that is not UTF-8
            return hash_json(audio, problem, channel, columns)

    def restamp_misread(self, inputs: InputSet, dataset: Dataset, *, dry_run: bool) -> None:
        """Change the stamps of the inputs that this format misread, so that they are redone."""

    def may_change_columns(self, dataset: Dataset) -> bool:
        """Say whether the dataset may resume with other columns than it recorded."""
        return False


CURRENT_POLICY = ReaderPolicy()


@dataclass
class InputSet:
    """Readers add their items, columns and notes to this."""

    items: list[Item] = field(default_factory=list)
    """`find_inputs` fills this. After `scan_inputs`, the items come from `stream`."""
    columns: dict[str, pa.DataType] = field(default_factory=dict)
    """These are the types of the inputs' own columns."""
    features: dict[str, Any] = field(default_factory=dict)
    """This is what Hugging Face knows of a column beyond its type, such as a ClassLabel's names."""
    layout_columns: set[str] = field(default_factory=set)
    """These columns came from a layout's side files or names, and not from a named manifest."""
    parsed_times: set[str] = field(default_factory=set, compare=False)
    """These columns are text in their manifests, and are read as seconds."""
    notes: list[str] = field(default_factory=list, compare=False)
    """These tell the user what was recognised, and what was not read."""
    opened: list[str] = field(default_factory=list, compare=False)
    """Only the launcher reads these files: manifests, transcripts and weights."""
    policy: ReaderPolicy = CURRENT_POLICY
    array: bool = False
    """The job uses channels together, so a layout is not to give each a row."""
    parts: list[Callable[[], Iterable[Item]]] = field(default_factory=list, compare=False)
    """Each reads one input's items afresh. No key comes twice in one part."""
    arguments: list[str] = field(default_factory=list, compare=False)
    """These are the URLs of the files, folders and globs that the command named."""
    ledger: Ledger = field(default_factory=Ledger, compare=False)
    """This accounts for every file under the inputs."""
    annotated: set[str] = field(default_factory=set, compare=False)
    """Subtitles or the like cut these recordings. Naming one as well does not add it whole."""

    _listings: dict[str, list[str]] = field(default_factory=dict, compare=False, repr=False)

    def list_folder(self, url: str) -> list[str]:
        """List a folder's names once, though thousands of manifests in it may ask."""
        if url not in self._listings:
            try:
                self._listings[url] = storage.list_names(url or "/")
            except (OSError, ValueError, InputError, storage.AccessRefusedError):
                self._listings[url] = []  # its files may still be read
        return self._listings[url]

    def stream(self) -> Iterator[Item]:
        """Yield every input once, in a fixed order, with a few bytes of memory for each."""
        if self.items:
            return iter(self.items)
        items = itertools.chain.from_iterable(part() for part in self.parts)
        unique = _drop_duplicates(items) if len(self.parts) > 1 else items
        if self.ledger.is_settled:
            return unique
        return self.ledger.mark_rows(split_into_batches(unique))

    @property
    def passed_over(self) -> int:
        """Count the files that were left out. This is final once `stream` has been read."""
        return LedgerReport(self.ledger).left_out_count

    def warn_of_unread_files(self) -> None:
        """Add the ledger's warnings to the notes, once `stream` has been read to its end."""
        self.notes += LedgerReport(self.ledger).format_warnings(self.ledger.explained)

    def add_column(self, name: str, dtype: pa.DataType, url: str) -> None:
        if dtype == pa.string():
            self.keep_as_text(name)
        earlier = self.columns.setdefault(name, dtype)
        if str(earlier) == "null":
            self.columns[name] = dtype
        elif earlier != dtype and str(dtype) != "null":
            raise InputError(
                f"{url}: the column {name!r} is {dtype}, and {earlier} in another manifest"
            )

    def add_time_column(self, name: str, url: str) -> None:
        """Add a manifest's column of times as numbers, unless another input has it as text."""
        if self.columns.get(name, pa.null()) == pa.null():
            self.parsed_times.add(name)
        if self.columns.get(name) != pa.string():
            self.add_column(name, pa.float64(), url)

    def keep_as_text(self, name: str) -> None:
        """Undo `add_time_column`, if that is where the column's type came from."""
        if name in self.parsed_times:
            self.parsed_times.remove(name)
            self.columns[name] = pa.string()

    def add_layout_columns(self, types: dict[str, pa.DataType], url: str) -> None:
        self.layout_columns |= types.keys() - self.columns.keys()
        for name, dtype in types.items():
            self.add_column(name, pa.string() if dtype == pa.null() else dtype, url)

    def note_found(self, url: str, what: str) -> None:
        self.notes.append(f"Found {what}: {url}")

    def warn(self, text: str) -> None:
        self.notes.append(f"Warning: {text}")


def _drop_duplicates(items: Iterable[Item]) -> Iterator[Item]:
    """Yield an input that is named twice only once. Another span of a file is another input."""
    inputs, keys = RepeatCounter(), RepeatCounter()
    for batch in split_into_batches(items):
        spans = [(x.key, x.start_s, x.duration_s, x.channel) for x in batch]
        counts = zip(inputs.count(spans), keys.count([x.key for x in batch]), strict=True)
        for item, span, (input_count, key_count) in zip(batch, spans, counts, strict=True):
            if input_count == 1:
                yield item if key_count == 1 else replace(item, key=hash_json(*span))


def split_into_batches(values: Iterable[T]) -> Iterator[list[T]]:
    values = iter(values)
    while batch := list(itertools.islice(values, _BATCH_SIZE)):
        yield batch


@contextlib.contextmanager
def prefix_errors(url: str) -> Iterator[None]:
    """Put the file's URL before the message of any InputError that lacks it."""
    try:
        yield
    except InputError as error:
        if url in str(error):
            raise
        raise InputError(f"{url}: {error}") from error


def id_from_path(path: str) -> str:
    """Return a relative path without its extension. The `.5` of `take.5` is not one."""
    stem, _, suffix = path.rpartition(".")
    is_extension = stem.rpartition("/")[2].strip(".") and "/" not in suffix and not suffix.isdigit()
    return escape_undecodable(stem if is_extension else path)


def sibling_url(url: str, name: str) -> str:
    return f"{url.rpartition('/')[0]}/{name}"


def guess_seconds(url: str, size: float, duration_s: float | None = None) -> float:
    """Estimate an input's cost in seconds of audio, without opening it."""
    return round((duration_s or size / estimate_bytes_per_second(url)) + _OVERHEAD_S, 3)


def hash_json(*values: Any) -> str:
    """Hash values for a stored key or stamp. The result must never change between releases."""
    return hashlib.sha256("".join(_encode_json(values, 0)).encode()).hexdigest()[:20]
