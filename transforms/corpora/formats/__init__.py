"""The formats of lists. Each module turns a file into a `Listing`."""

from __future__ import annotations

from collections.abc import Callable

from transforms.audio.extensions import extension
from transforms.corpora.formats import delimited, json_lines, paths, spreadsheets
from transforms.corpora.formats.headers import NUMBERED
from transforms.corpora.formats.listing import Listing
from transforms.corpora.text import Text

AUDIO_COLUMNS = ("path", "file_name", NUMBERED, "source")
"""The first of these that a list has names its audio."""

_READERS: dict[str, Callable[[Text, tuple[str, ...]], Listing]] = {
    **dict.fromkeys(["csv", "tsv"], delimited.read),
    **dict.fromkeys(["jsonl", "ndjson", "json"], json_lines.read),
    **dict.fromkeys(["txt", "lst", "list"], paths.read),
    **dict.fromkeys(["xlsx", "xlsm"], spreadsheets.read),
}


def list_extension(url: str) -> str:
    return extension(url[:-3] if extension(url) == "gz" else url)


def is_list_name(url: str) -> bool:
    return list_extension(url) in _READERS


def read_listing(text: Text, audio_columns: tuple[str, ...] = AUDIO_COLUMNS) -> Listing:
    return _READERS[list_extension(text.url)](text, audio_columns)
