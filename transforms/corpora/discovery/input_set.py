"""What a search for inputs yields."""

from __future__ import annotations

import contextlib
import hashlib
import itertools
import json
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar

import pyarrow as pa

from kpfcp_core.errors import InputError
from schemas.records import Item
from transforms.audio.extensions import estimate_bytes_per_second
from transforms.corpora.discovery.repeats import Repeats
from transforms.utterance import printable

T = TypeVar("T")

_OVERHEAD_S = 0.5
_BATCH = 8192
# What `json.dumps(..., default=str)` builds at every call, which takes longer than the encoding.
_json_parts = json.encoder.c_make_encoder(  # type: ignore[attr-defined]
    None, str, json.encoder.encode_basestring_ascii, None, ": ", ", ", False, False, True
)


@dataclass
class InputSet:
    items: list[Item] = field(default_factory=list)
    """Filled by `find_inputs`. `scan_inputs` leaves them to `stream`."""
    columns: dict[str, pa.DataType] = field(default_factory=dict)
    """The types of the inputs' own columns."""
    passed_over: int = 0
    features: dict[str, Any] = field(default_factory=dict)
    """What Hugging Face knows of a column beyond its type, such as a ClassLabel's names."""
    layout_columns: set[str] = field(default_factory=set)
    """The columns that a layout's side files or names gave, and no list that the user named."""
    notes: list[str] = field(default_factory=list, compare=False)
    """What was recognised, and what was not read."""
    opened: list[str] = field(default_factory=list, compare=False)
    """The files that only the launcher reads: lists, manifests, transcripts and weights."""
    version_1: bool = False
    """The output was begun in format 1, which knew no layouts. What it read keeps its rows."""
    array: bool = False
    """The job uses channels together, so a layout is not to give each a row."""
    parts: list[Callable[[], Iterable[Item]]] = field(default_factory=list, compare=False)
    """Each reads one input's items afresh. No key comes twice in one part."""
    arguments: list[str] = field(default_factory=list, compare=False)
    """The URLs of the files, folders and globs that the command named."""

    def stream(self) -> Iterator[Item]:
        """Every input once, in a fixed order, with a few bytes of memory an item."""
        if self.items:
            return iter(self.items)
        items = itertools.chain.from_iterable(part() for part in self.parts)
        return _distinct(items) if len(self.parts) > 1 else items

    def add_column(self, name: str, kind: pa.DataType, url: str) -> None:
        earlier = self.columns.setdefault(name, kind)
        if str(earlier) == "null":
            self.columns[name] = kind
        elif earlier != kind and str(kind) != "null":
            raise InputError(f"{url}: the column {name!r} is {kind}, and {earlier} in another list")

    def add_layout_columns(self, kinds: dict[str, pa.DataType], url: str) -> None:
        self.layout_columns |= kinds.keys() - self.columns.keys()
        for name, kind in kinds.items():
            self.add_column(name, pa.string() if kind == pa.null() else kind, url)

    def recognised(self, url: str, what: str) -> None:
        self.notes.append(f"Found {what}: {url}")

    def warn(self, text: str) -> None:
        self.notes.append(f"Warning: {text}")


def _distinct(items: Iterable[Item]) -> Iterator[Item]:
    """An input that is named twice counts once. Another span of the same file is another input."""
    inputs, keys = Repeats(), Repeats()
    for batch in split_into_batches(items):
        spans = [(x.key, x.start_s, x.duration_s, x.channel) for x in batch]
        counts = zip(inputs.count(spans), keys.count([x.key for x in batch]), strict=True)
        for item, span, (as_input, as_key) in zip(batch, spans, counts, strict=True):
            if as_input == 1:
                yield item if as_key == 1 else replace(item, key=hash_json(*span))


def split_into_batches(values: Iterable[T]) -> Iterator[list[T]]:
    values = iter(values)
    while batch := list(itertools.islice(values, _BATCH)):
        yield batch


@contextlib.contextmanager
def prefix_errors(url: str) -> Iterator[None]:
    """Name the file in an InputError that does not."""
    try:
        yield
    except InputError as error:
        if url in str(error):
            raise
        raise InputError(f"{url}: {error}") from error


def id_from_path(path: str) -> str:
    """A relative path without its extension. The `.5` of `take.5` is not one."""
    stem, _, suffix = path.rpartition(".")
    is_extension = stem.rpartition("/")[2].strip(".") and "/" not in suffix and not suffix.isdigit()
    return printable(stem if is_extension else path)


def sibling_url(url: str, name: str) -> str:
    return f"{url.rpartition('/')[0]}/{name}"


def guess_seconds(url: str, size: float, duration_s: float | None = None) -> float:
    """The work that an input is, without opening it."""
    return round((duration_s or size / estimate_bytes_per_second(url)) + _OVERHEAD_S, 3)


def hash_json(*values: Any) -> str:
    return hashlib.sha256("".join(_json_parts(values, 0)).encode()).hexdigest()[:20]
