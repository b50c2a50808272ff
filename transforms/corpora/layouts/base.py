"""The interface of a layout: the functions that read it, and those that write it."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

from transforms.corpora.discovery.file_tree import FileTree, Metadata
from transforms.corpora.discovery.input_set import InputSet
from transforms.corpora.export.batches import ShardFunction
from transforms.corpora.export.exported import Destination
from transforms.corpora.export.splits import Split
from transforms.corpora.manifests.text_file import TextFile


@dataclass(frozen=True)
class Writer:
    """A writer says how a layout is exported."""

    write: Callable[[Split, Destination], None] | None
    """It writes the manifests that `list_manifests` names, while workers encode the audio."""
    list_manifests: Callable[[Split], list[str]]
    """It names a split's manifests or shards, without reading any audio."""
    audio_folder: str | None = "audio/"
    """Each utterance gets a file of its own in this folder, unless it is None."""
    adapt_name: Callable[[str], str] = str
    """It replaces what the layout's reader would misread in the name of an utterance's audio."""
    depth: str | None = None
    """This is the bit depth of all audio, if the reader knows only one."""
    container: str | None = None
    """This is the format of all audio, if the reader knows only one."""
    reserved: str = ""
    """The reader takes file names that match this pattern as part of the corpus in its folder."""
    derived: tuple[str, ...] = ()
    """Users compute these files from the audio, so they are stale once it changes."""
    has_card: bool = False
    """Hugging Face reads it: each split needs a folder, and the same column types as the rest."""
    plan_shards: Callable[[Split], Mapping[str, Sequence[int]]] | None = None
    """If the audio goes into shards, it gives the positions of each one's rows, by its name."""
    write_shard: ShardFunction | None = None
    """A worker calls it for each shard, so it must be a function at the top of a module."""


@dataclass(frozen=True)
class Layout:
    """A layout is one way to publish a corpus. It offers only the functions that apply to it."""

    title: str
    read: Callable[[InputSet, TextFile], bool] | None = None
    """It adds the items of a file that was named as an input, or returns False."""
    find_manifests: Callable[[FileTree], list[str]] | None = None
    """It finds the files to `read` when their folder is named."""
    read_metadata: Callable[[FileTree], Metadata] | None = None
    """It reads columns for the audio files that a folder or an archive holds itself."""
    write: Writer | None = None
    side_files: Callable[[str], list[str]] | None = None
    """It lists the other files that `read` may use along with the manifest at this URL."""
    is_manifest: Callable[[TextFile], bool] | None = None
    """It knows a file to `read` by its content, in a folder where nothing is known by its name."""
    read_archives: Callable[[InputSet, list[str]], list[str]] | None = None
    """Of these archives, it reads and returns those that a manifest beside them describes."""
