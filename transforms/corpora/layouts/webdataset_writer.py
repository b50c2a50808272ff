"""Writing WebDataset's tar shards. Each is planned in advance, and written by one worker."""

from __future__ import annotations

import array
import io
import re
import tarfile
import tempfile
from typing import IO

from transforms.corpora.export.exported import Encoder, Exported, to_json
from transforms.corpora.export.rows import Rows
from transforms.corpora.export.splits import Split
from transforms.corpora.layouts.base import Writer
from transforms.corpora.manifests.columns import TEXT_COLUMNS

SHARD_BYTES = 1_000_000_000
"""This is a shard's size if its audio is 16-bit WAV. Shards are planned before any is encoded."""

_SAMPLE_OVERHEAD_BYTES = 3072
_TYPED_SAMPLES = 5
"""Hugging Face takes the types of all columns from so many samples at the start."""


def write_shard(file: IO[bytes], rows: Rows, encoder: Encoder) -> None:
    has_text = bool(rows.columns.find(TEXT_COLUMNS))
    with tarfile.open(fileobj=file, mode="w") as shard:
        for utterance, audio in rows.read():
            _add_sample(shard, utterance, audio, encoder, has_text)


def _plan_shards(split: Split) -> dict[str, array.array[int]]:
    """Return the positions of each shard's rows, by the shard's name."""
    # A column that is null in all the first samples would get a type that holds nothing else.
    firsts = {
        position for name, position in split.first_values.items() if name in split.columns.names
    }
    leading = firsts if max(firsts, default=0) >= _TYPED_SAMPLES else set()
    shards, size = [array.array("I", sorted(leading, reverse=True))], 0.0
    for position, row in enumerate(split.read("duration_s", "sample_rate", "channels")):
        if position in leading:
            continue
        if size >= SHARD_BYTES:
            shards.append(array.array("I"))
            size = 0
        shards[-1].append(position)
        size += 2 * row["duration_s"] * row["sample_rate"] * row["channels"]
        size += _SAMPLE_OVERHEAD_BYTES
    return {f"shard-{number:06d}.tar": shard for number, shard in enumerate(shards)}


def _escape_key(name: str) -> str:
    """Replace dots, which would end the key, and the start of `__x__`, which readers pass over."""
    return re.sub(r"\.|^_(?=_)", "-", name)


def _add_sample(
    shard: tarfile.TarFile,
    utterance: Exported,
    audio: str | bytes,
    encoder: Encoder,
    has_text: bool,
) -> None:
    def add(field: str, file: IO[bytes]) -> None:
        member = tarfile.TarInfo(f"{utterance.name}.{field}")
        member.size = file.seek(0, io.SEEK_END)
        file.seek(0)
        shard.addfile(member, file)

    with tempfile.SpooledTemporaryFile(1 << 24, prefix="kpfcp-") as encoded:
        recording = encoder.encode(utterance, audio, encoded)
        add(encoder.container, encoded)
    fields = {"id": utterance.id, "duration": recording.seconds, "sample_rate": recording.rate}
    if has_text:  # readers need the same files in every sample
        add("txt", io.BytesIO((utterance.text or "").encode()))
    add("json", io.BytesIO(to_json(utterance.columns_for(recording) | fields).encode()))


WRITER = Writer(
    None,
    lambda split: list(_plan_shards(split)),
    audio_folder=None,
    adapt_name=_escape_key,
    reserved=r"shard-\d+\.tar",
    plan_shards=_plan_shards,
    write_shard=write_shard,
)
