"""A command's inputs, by number: in a temporary file, with 50 bytes of each in memory."""

from __future__ import annotations

import array
import contextlib
import io
import itertools
import math
import os
import tempfile
from collections.abc import Hashable, Iterable, Iterator

import numpy as np
from numpy.typing import NDArray

from pipelines.planning.ids import slots_of
from schemas.records import Item, from_json, item_texts
from transforms.corpora.export.dataset_card import MOST_SPLITS, split_of
from transforms.storage import StorageError, error_text

Numbers = NDArray[np.int64]

_READ_AT_ONCE = 4096


class Inputs(contextlib.AbstractContextManager["Inputs"]):
    """Inputs are told apart by Python's 64-bit hashes, which hold only within this process."""

    def __init__(self, batches: Iterable[list[Item]], *, as_files: bool) -> None:
        """`as_files` says that ids will name files."""
        self.origins: set[str | None] = set()
        """The lists, tables and archives that gave an input."""
        self.as_files = as_files
        self._file = tempfile.TemporaryFile(prefix="kpfcp-", buffering=0)  # noqa: SIM115
        keys, versions, slots, sizes = (array.array("q") for _ in range(4))
        costs, durations = array.array("d"), array.array("f")
        splits, self._split_numbers = array.array("B"), {"": 0}
        own_ids = array.array("b")
        for batch in batches:
            self.origins |= {x.table or x.listed_in or x.archive for x in batch}
            own_ids.fromlist([x.has_own_id for x in batch])
            keys.fromlist([hash(x.key) for x in batch])
            versions.fromlist([hash((x.key, x.stamp, x.listed_in)) for x in batch])
            slots.fromlist(slots_of([x.id for x in batch], as_files))
            has_split = [x.columns and "split" in x.columns for x in batch]
            splits.fromlist(
                list(map(self._split_number, batch)) if any(has_split) else [0] * len(batch)
            )
            costs.fromlist([x.cost_s for x in batch])
            durations.fromlist([x.duration_s or math.nan for x in batch])
            sizes.extend(map((texts := io.BytesIO()).write, item_texts(batch)))
            self._append(texts.getvalue())
        self.has_own_id = own_ids
        self.keys = np.frombuffer(keys, np.int64)
        """The hash of each input's key."""
        self.versions = np.frombuffer(versions, np.int64)
        """The hash of each input's key, stamp and list."""
        self.slots = np.frombuffer(slots, np.int64)
        """The hash of the id that each input asks for."""
        self.costs_s = np.frombuffer(costs, np.float64)
        self.durations_s = np.frombuffer(durations, np.float32)
        """Each input's duration, or NaN where no list gives it."""
        self.splits = np.frombuffer(splits, np.uint8)
        """Each input's place in `split_names`."""
        self.split_names = list(self._split_numbers)
        self._starts = np.concatenate([[0], np.cumsum(np.frombuffer(sizes, np.int64))])

    def _split_number(self, item: Item) -> int:
        split, known = split_of(item), self._split_numbers
        if split not in known and len(known) > MOST_SPLITS:
            return 0
        return known.setdefault(split, len(known))

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        self._file.close()

    def __len__(self) -> int:
        return len(self.slots)

    def item(self, number: int) -> Item:
        fields = from_json(self._text(number, number + 1))
        return Item(**fields, has_own_id=bool(self.has_own_id[number]))

    def items(self, numbers: Numbers) -> Iterator[Item]:
        """Yield many inputs as they would be stored, holding only a few in memory."""
        for start in range(0, len(numbers), _READ_AT_ONCE):
            yield from (Item(**from_json(x)) for x in self.texts(numbers[start:][:_READ_AT_ONCE]))

    def texts(self, numbers: Numbers) -> Iterator[bytes]:
        """Yield the inputs as JSON. Neighbours are read together."""
        for run in np.split(numbers, np.flatnonzero(np.diff(numbers) != 1) + 1):
            text, starts = self._text(run[0], run[-1] + 1), self._starts[run[0] : run[-1] + 2]
            yield from [text[a:b] for a, b in itertools.pairwise((starts - starts[0]).tolist())]

    def _text(self, first: int, stop: int) -> bytes:
        start = self._starts[first]
        return os.pread(self._file.fileno(), self._starts[stop] - start, start)

    def _append(self, data: bytes) -> None:
        try:
            while data:
                data = data[self._file.write(data) :]
        except OSError as error:
            raise StorageError(f"cannot write a temporary file: {error_text(error)}") from error


class Index:
    """Finds values' positions in an array."""

    def __init__(self, values: Numbers) -> None:
        self._order = np.argsort(values, kind="stable").astype(np.int32)
        self._sorted = values[self._order]

    def find(self, values: Numbers) -> Numbers:
        """Return the first position of each value, or -1."""
        if not len(self._sorted):
            return np.full(len(values), -1)
        at = np.searchsorted(self._sorted, values).clip(max=len(self._sorted) - 1)
        return np.where(self._sorted[at] == values, self._order[at], -1).astype(np.int64)


def hashes(values: Iterable[Hashable]) -> Numbers:
    return np.fromiter(map(hash, values), np.int64)
