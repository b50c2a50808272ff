"""Stores a command's inputs by number: in a temporary file, with 50 bytes of each in memory."""

import array
import contextlib
import io
import itertools
import math
import os
import tempfile
from collections.abc import Iterable, Iterator

import numpy as np

from pipelines.planning.hash_index import IntArray
from schemas.records import Item, encode_items, from_json
from transforms.corpora.discovery.unique_ids import hash_ids
from transforms.corpora.export.dataset_card import MAX_SPLITS, get_split
from transforms.storage import StorageError, error_text

_READ_BATCH = 4096


def hash_version(item: Item) -> int:
    """Hash an input's key, stamp and manifest, which stay the same while it is unchanged."""
    return hash((item.key, item.stamp, item.listed_in))


class InputTable(contextlib.AbstractContextManager["InputTable"]):
    """A table of a command's inputs. `as_files` says that their ids will name files.

    Attributes:
        origins: the manifests, tables and archives that gave an input.
        key_hashes, version_hashes, id_hashes: for each input's key, version and requested id.
        durations_s: each input's duration, or NaN where no manifest gives it.
        splits: each input's position in `split_names`.
    """

    def __init__(self, batches: Iterable[list[Item]], *, as_files: bool) -> None:
        self.origins: set[str | None] = set()
        self.as_files = as_files
        self._file = tempfile.TemporaryFile(prefix="kpfcp-", buffering=0)  # noqa: SIM115
        key_hashes, version_hashes, id_hashes, sizes = (array.array("q") for _ in range(4))
        costs, durations = array.array("d"), array.array("f")
        splits, self._split_numbers = array.array("B"), {"": 0}
        explicit_ids = array.array("b")
        for batch in batches:
            self.origins |= {x.table or x.listed_in or x.archive for x in batch}
            explicit_ids.fromlist([x.has_own_id for x in batch])
            key_hashes.fromlist([hash(x.key) for x in batch])
            version_hashes.fromlist(list(map(hash_version, batch)))
            id_hashes.fromlist(hash_ids([x.id for x in batch], as_files))
            has_split = [x.columns and "split" in x.columns for x in batch]
            splits.fromlist(
                list(map(self._number_split, batch)) if any(has_split) else [0] * len(batch)
            )
            costs.fromlist([x.cost_s for x in batch])
            durations.fromlist([x.duration_s or math.nan for x in batch])
            sizes.extend(map((texts := io.BytesIO()).write, encode_items(batch)))
            self._append(texts.getvalue())
        self.has_own_id = explicit_ids
        self.key_hashes = np.frombuffer(key_hashes, np.int64)
        self.version_hashes = np.frombuffer(version_hashes, np.int64)
        self.id_hashes = np.frombuffer(id_hashes, np.int64)
        self.costs_s = np.frombuffer(costs, np.float64)
        self.durations_s = np.frombuffer(durations, np.float32)
        self.splits = np.frombuffer(splits, np.uint8)
        self.split_names = list(self._split_numbers)
        self._starts = np.concatenate([[0], np.cumsum(np.frombuffer(sizes, np.int64))])

    def _number_split(self, item: Item) -> int:
        split, known = get_split(item), self._split_numbers
        if split not in known and len(known) > MAX_SPLITS:
            return 0
        return known.setdefault(split, len(known))

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        self._file.close()

    def __len__(self) -> int:
        return len(self.id_hashes)

    def read_item(self, number: int) -> Item:
        fields = from_json(self._read_bytes(number, number + 1))
        return Item(**fields, has_own_id=bool(self.has_own_id[number]))

    def read_items(self, numbers: IntArray) -> Iterator[Item]:
        """Yield many inputs as they would be stored, holding only a few in memory."""
        for start in range(0, len(numbers), _READ_BATCH):
            yield from (Item(**from_json(x)) for x in self.read_json(numbers[start:][:_READ_BATCH]))

    def read_json(self, numbers: IntArray) -> Iterator[bytes]:
        """Yield the inputs as JSON. Neighbours are read together."""
        for adjacent in np.split(numbers, np.flatnonzero(np.diff(numbers) != 1) + 1):
            first, stop = adjacent[0], adjacent[-1] + 1
            text, starts = self._read_bytes(first, stop), self._starts[first : stop + 1]
            yield from [text[a:b] for a, b in itertools.pairwise((starts - starts[0]).tolist())]

    def _read_bytes(self, first: int, stop: int) -> bytes:
        start = self._starts[first]
        return os.pread(self._file.fileno(), self._starts[stop] - start, start)

    def _append(self, data: bytes) -> None:
        try:
            while data:
                data = data[self._file.write(data) :]
        except OSError as error:
            raise StorageError(f"cannot write a temporary file: {error_text(error)}") from error
