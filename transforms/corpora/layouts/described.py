"""Collecting the columns that a folder's tables give to its audio files."""

from typing import Any

from kpfcp_core.errors import InputError
from transforms.corpora.discovery.file_tree import Metadata
from transforms.corpora.manifests.columns import TEXT_COLUMNS


def describe_file(metadata: Metadata, name: str, columns: dict[str, Any], line: int) -> None:
    """Record a file's columns, and refuse a line that gives it a second, different transcript."""
    earlier = metadata.get(name)
    metadata[name] = columns
    for column in TEXT_COLUMNS if earlier else ():
        texts = [x[column] for x in (earlier, columns) if x and x.get(column)]
        if len(texts) == 2 and texts[0] != texts[1]:
            raise InputError(
                f"line {line} gives {name} a second transcript, {str(texts[1])[:60]!r}, after "
                f"{str(texts[0])[:60]!r}: remove the wrong one"
            )
