"""`ReadCorpus` gives a pipeline the inputs that a command would have, without their audio."""

import itertools
import logging
import math
import os
import pickle
import zlib
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any

import apache_beam as beam
import pyarrow as pa

from kpfcp_core.checks import check_channel
from kpfcp_core.errors import InputError
from kpfcp_core.settings import MAX_CHANNELS
from schemas.records import Item
from transforms import storage
from transforms.corpora.discovery.input_set import split_into_batches
from transforms.corpora.discovery.search import find_inputs, pair_with_references, scan_inputs
from transforms.corpora.discovery.unique_ids import rename_repeats
from transforms.corpora.export.dataset_card import get_split
from transforms.steps.on_demand import start_with_columns
from transforms.upstream import Path, RecordedTransform
from transforms.utterance import Utterance

# A worker gets neighbours together, since they often share a table, an archive or a recording.
_MIN_BATCHES, _MAX_BATCH_SIZE = 64, 256


@beam.typehints.with_output_types(Utterance)
class ReadCorpus(RecordedTransform):
    """This transform reads files, folders, globs, manifests and datasets, as the commands do.

    It finds the inputs at once, and raises `InputError` if there are none. Its utterances have an
    `id`, a `source` and `columns`. The first transform that needs their audio loads it.

    Args:
        channel: the one channel to read.
        array: the channels will be used together, so a corpus is not to give each an utterance.
        references: the references that `Score` loads, paired with the inputs by id.
    """

    def __init__(
        self,
        *inputs: Path | Iterable[Path],
        channel: int | None = None,
        array: bool = False,
        references: Path | None = None,
    ) -> None:
        super().__init__()
        lists = ([x] if isinstance(x, str | os.PathLike) else x for x in inputs)
        arguments = [os.fspath(path) for paths in lists for path in paths]
        if not arguments:
            raise InputError("ReadCorpus needs an input: a file, folder, glob or manifest")
        self._channel = None if channel is None else check_channel(channel, MAX_CHANNELS)
        found = scan_inputs(arguments, array=array)
        if references:
            pair_with_references(found, find_inputs([os.fspath(references)], array=array))
        self.arguments = list(map(storage.normalise, arguments))
        self.columns, self.features = found.columns, found.features
        self.layout_columns, self._opened = found.layout_columns, found.opened
        self._store(found.stream())
        found.warn_of_unread_files()
        for note in dict.fromkeys(found.notes):
            logging.log(logging.WARNING if note.startswith("Warning") else logging.INFO, note)

    def _store(self, items: Iterable[Item]) -> None:
        """Keep the items compressed, and give a new id to each whose own is taken."""
        ids: list[str] = []
        splits: list[int] = []
        split_numbers, self._chunks = {"": 0}, []
        for chunk in split_into_batches(items):
            ids += (item.id for item in chunk)
            splits += (split_numbers.setdefault(get_split(x), len(split_numbers)) for x in chunk)
            self._chunks.append(_pack(chunk))
        self._count, self._new_ids = len(ids), rename_repeats(ids, splits)

    def _read_items(self) -> Iterator[Item]:
        for item in itertools.chain.from_iterable(map(_unpack, self._chunks)):
            picks_channel = self._channel is not None and item.channel is None
            yield replace(item, channel=self._channel) if picks_channel else item

    def get_settings(self) -> dict[str, Any]:
        return {"channel": self._channel}

    def list_inputs(self) -> Iterator[str]:
        yield from self._opened
        for item in self._read_items():
            yield from filter(None, [*item.files, item.listed_in])

    def expand(self, begin: beam.pvalue.PBegin) -> beam.PCollection:
        size = min(math.ceil(self._count / _MIN_BATCHES), _MAX_BATCH_SIZE)
        if type(begin.pipeline.runner).__name__ == "DaskRunner":
            size = 1  # it puts neighbours in a partition itself, and holds all their audio at once
        named = ((self._new_ids.get(at, x.id), x) for at, x in enumerate(self._read_items()))
        batches = map(_pack, iter(lambda: list(itertools.islice(named, size)), []))
        start = beam.FlatMap(_start_batch, self.columns).with_output_types(Utterance)
        return begin | "Inputs" >> beam.Create(batches) | "Columns" >> start


def _start_batch(batch: bytes, columns: dict[str, pa.DataType]) -> Iterator[Utterance]:
    ids, items = zip(*_unpack(batch), strict=True)
    for name, utterance in zip(ids, start_with_columns(items, columns), strict=True):
        yield replace(utterance, id=name)


def _pack(values: list[Any]) -> bytes:
    return zlib.compress(pickle.dumps(values), level=1)


def _unpack(data: bytes) -> list[Any]:
    return pickle.loads(zlib.decompress(data))
