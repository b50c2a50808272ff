"""NeMo's manifests: JSON Lines with `audio_filepath`, `offset`, `duration` and `text`."""

from __future__ import annotations

from collections.abc import Iterable, Iterator

from transforms.corpora.exported import Destination, Exported, to_json
from transforms.corpora.formats import list_extension, read_listing
from transforms.corpora.found import Found
from transforms.corpora.layouts.base import Layout
from transforms.corpora.lists import add_list
from transforms.corpora.text import Text


def read(found: Found, text: Text) -> bool:
    is_json = list_extension(text.url) in ("json", "jsonl", "ndjson")
    if not is_json or '"audio_filepath"' not in text.beginning:
        return False
    add_list(found, read_listing(text))
    found.recognised(text.url, "a NeMo manifest")
    return True


def write(utterances: Iterable[Exported], destination: Destination) -> None:
    def lines() -> Iterator[str]:
        for utterance in utterances:
            recording = destination.audio(utterance)
            row = {"audio_filepath": recording.url, "duration": recording.seconds}
            row |= {"text": utterance.text or "", "id": utterance.id}
            if utterance.speaker is not None and "speaker" not in utterance.columns:
                row["speaker"] = utterance.speaker
            yield to_json(row | {k: v for k, v in utterance.columns.items() if k not in row})

    destination.lines("manifest.json", lines())


LAYOUT = Layout("NeMo", read, write=write)
