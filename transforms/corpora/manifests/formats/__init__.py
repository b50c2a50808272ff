"""The file formats of manifests. Each module turns a file into a `ManifestTable`."""

from collections.abc import Callable

from transforms.audio.extensions import get_extension
from transforms.corpora.manifests.formats import delimited, json_lines, paths, spreadsheets
from transforms.corpora.manifests.formats.headers import NUMBERED
from transforms.corpora.manifests.formats.table import ManifestTable
from transforms.corpora.manifests.text_file import TextFile

AUDIO_COLUMNS = ("path", "file_name", NUMBERED, "source")
"""The first of these that a manifest has names its audio."""

_READERS: dict[str, Callable[[TextFile, tuple[str, ...]], ManifestTable]] = {
    **dict.fromkeys(["csv", "tsv"], delimited.read),
    **dict.fromkeys(["jsonl", "ndjson", "json"], json_lines.read),
    **dict.fromkeys(["txt", "lst", "list"], paths.read),
    **dict.fromkeys(["xlsx", "xlsm"], spreadsheets.read),
}


def get_manifest_extension(url: str) -> str:
    return get_extension(url[:-3] if get_extension(url) == "gz" else url)


def is_manifest_name(url: str) -> bool:
    return get_manifest_extension(url) in _READERS


def read_manifest_table(
    text: TextFile, audio_columns: tuple[str, ...] = AUDIO_COLUMNS
) -> ManifestTable:
    return _READERS[get_manifest_extension(text.url)](text, audio_columns)
