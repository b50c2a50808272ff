"""What a layout can offer."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

from transforms.corpora.discovery.file_tree import Descriptions, FileTree
from transforms.corpora.discovery.input_set import InputSet
from transforms.corpora.export.exported import Destination
from transforms.corpora.export.splits import Split
from transforms.corpora.manifests.text_file import TextFile


@dataclass(frozen=True)
class Writer:
    """How a layout is exported."""

    write: Callable[[Split, Destination], None]
    """It writes one split: its audio, and exactly the files that `list_manifests` names."""
    list_manifests: Callable[[Split], list[str]]
    """It names a split's manifests or shards, without reading any audio."""
    audio_folder: str | None = "audio/"
    """Where each utterance gets a file of its own. None if it gets none."""
    adapt_name: Callable[[str], str] = str
    """It replaces what the layout's reader would misread in the name of an utterance's audio."""
    depth: str | None = None
    """The bit depth of all audio, if the reader knows only one."""
    reserved: str = ""
    """A pattern for the file names that the reader takes as part of the corpus in its folder."""
    derived: tuple[str, ...] = ()
    """The files that users compute from the audio, and that are untrue once it changes."""
    has_card: bool = False
    """Hugging Face reads it: each split needs a folder, and the same column types as the rest."""


@dataclass(frozen=True)
class Layout:
    title: str
    read: Callable[[InputSet, TextFile], bool] | None = None
    """Adds the items of a file that was named as an input. False if it is not of this layout."""
    manifests: Callable[[FileTree], list[str]] | None = None
    """The files to `read`, when their folder is named."""
    describe: Callable[[FileTree], Descriptions] | None = None
    """Columns for the audio files that a folder or an archive holds itself."""
    write: Writer | None = None
    side_files: Callable[[str], list[str]] | None = None
    """The other files that `read` may use along with the manifest at this URL."""
