"""Finding the audio that a line of LJSpeech's, Coqui's or Piper's table names."""

import posixpath
from collections.abc import Callable, Collection

from transforms import storage
from transforms.audio.extensions import is_audio_name
from transforms.corpora.discovery.file_tree import FileTree
from transforms.corpora.discovery.input_set import InputSet

_AUDIO_FOLDERS = ("wavs", "wav")


class AudioFinder:
    """This searches as Piper does: in `wavs/`, `wav/` and beside the table, with `.wav` or not."""

    def __init__(self, beside: Collection[str], exists: Callable[[str], bool]) -> None:
        """`beside` holds the names in the table's folder, and `exists` takes a path from there."""
        self._beside, self._exists = {*beside, "", ".", ".."}, exists
        self._folders = [f"{name}/" for name in _AUDIO_FOLDERS if name in self._beside]

    def find(self, name: str) -> str:
        """Return the file's path. The disk is touched only if it could be in several places."""
        is_bare = "/" not in name and "." not in name
        if is_bare and len(self._folders) == 1 and f"{name}.wav" not in self._beside:
            return f"{self._folders[0]}{name}.wav"
        files = [f"{name.removesuffix('.wav')}.wav", *[name] * is_audio_name(name)]
        places = [x + file.removeprefix(x) for x in self._folders for file in files]
        places += [file for file in files if file.partition("/")[0] in self._beside]
        places = list(dict.fromkeys(places)) or files[-1:]
        return next(filter(self._exists, places), places[0]) if len(places) > 1 else places[0]


def make_finder(inputs: InputSet, table: str) -> AudioFinder:
    """Make the finder for a table that was named as an input."""
    beside = inputs.list_folder(table.rpartition("/")[0])
    return AudioFinder(beside, lambda path: bool(storage.stat(storage.resolve(path, table)).stamp))


def make_finder_in_tree(tree: FileTree, folder: str) -> AudioFinder:
    """Make the finder for a table in this folder of a tree."""
    beside = tree.audio_folders[folder]
    return AudioFinder(beside, lambda path: posixpath.normpath(folder + path) in tree.audio)
