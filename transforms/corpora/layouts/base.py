"""What a layout can offer."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass

from transforms.corpora.exported import Destination, Exported
from transforms.corpora.found import Found
from transforms.corpora.text import Text
from transforms.corpora.trees import Descriptions, Tree


@dataclass(frozen=True)
class Layout:
    title: str
    read: Callable[[Found, Text], bool] | None = None
    """Adds the items of a file that was named as an input. False if it is not of this layout."""
    manifests: Callable[[Tree], list[str]] | None = None
    """The files to `read`, when their folder is named."""
    describe: Callable[[Tree], Descriptions] | None = None
    """Columns for the audio files that a folder or an archive holds itself."""
    write: Callable[[Iterable[Exported], Destination], None] | None = None
    """Writes one split."""
    uniform: bool = False
    """Its reader knows a split by its folder, and needs the same column types in each."""
    finish: Callable[[dict[str | None, str], Destination], None] | None = None
    """Writes what describes all splits, given the folder of each."""
