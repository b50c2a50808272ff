"""Encodes an export's audio in batches, each of which any process can do, and none need repeat.

A finished batch leaves a receipt beside its drafts. Both are named after a hash of all that
decides the batch's bytes, so an export finds only those that it would have written itself.
"""

import contextlib
import functools
import hashlib
import importlib.metadata
import json
from collections.abc import Callable
from dataclasses import astuple, dataclass
from typing import IO, NamedTuple

from transforms import storage
from transforms.corpora.export.drafts import STAGING_FOLDER, Draft
from transforms.corpora.export.exported import Encoder, Recording
from transforms.corpora.export.rows import Rows
from transforms.storage import parquet

ShardFunction = Callable[[IO[bytes], Rows, Encoder], None]
"""It writes these rows to an open shard."""


class Written(NamedTuple):
    """This is a finished draft. It has a recording, unless it is a shard."""

    draft: Draft
    recording: Recording | None


@dataclass(frozen=True)
class Batch:
    """A batch is some rows that become a file each, or with `write_shard` one file together."""

    rows: Rows
    encoder: Encoder
    root: str
    files: list[str]
    """These paths lie within the export, whose URL is `root`."""
    may_be_in_place: list[bool]
    write_shard: ShardFunction | None = None

    @functools.cached_property
    def key(self) -> str:
        recipe = [_get_version(), self.rows.describe(), astuple(self.encoder), self.files]
        return hashlib.sha256(json.dumps(recipe).encode()).hexdigest()[:24]

    def run(self) -> list[Written]:
        """Write the drafts, unless an earlier run has."""
        folder = f"{self.root}/{STAGING_FOLDER}/{self.key}"
        drafts = [
            Draft(self.root, self.key, name, may_be_in_place)
            for name, may_be_in_place in zip(self.files, self.may_be_in_place, strict=True)
        ]
        try:
            source_stamps = self.rows.stamp_audio_files()
            if written := self._resume(drafts, f"{folder}.json", source_stamps):
                return written
            storage.remove_tree(folder)
            written = self._write(drafts)
        finally:
            parquet.clear_cache()
        files = [
            [x.digest, "" if x.is_in_place else storage.stat(x.url).stamp, audio and astuple(audio)]
            for x, audio in written
        ]
        receipt = json.dumps({"sources": source_stamps, "files": files}).encode()
        storage.write_unsynced(f"{folder}.json", receipt, folder)
        return written

    def _write(self, drafts: list[Draft]) -> list[Written]:
        if self.write_shard:
            with drafts[0].create() as file:
                self.write_shard(file, self.rows, self.encoder)
            return [Written(drafts[0], None)]
        written = []
        for draft, (utterance, audio) in zip(drafts, self.rows.read(), strict=True):
            with draft.create() as file:
                recording = self.encoder.encode(utterance, audio, file)
            written.append(Written(draft, recording))
        return written

    def _resume(self, drafts: list[Draft], url: str, source_stamps: list[str]) -> list[Written]:
        """Return what the receipt lists, or nothing if it is missing, damaged or out of date."""
        with contextlib.suppress(FileNotFoundError, ValueError, TypeError, KeyError):
            receipt = json.loads(storage.read(url))
            files = list(zip(drafts, receipt["files"], strict=True))
            if receipt["sources"] == source_stamps and all(x.resume(*y[:2]) for x, y in files):
                return [Written(x, audio and Recording(*audio)) for x, (_, _, audio) in files]
        return []


@functools.cache
def _get_version() -> str:
    return importlib.metadata.version("kpfcp")
