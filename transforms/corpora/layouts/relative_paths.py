"""Resolving the relative paths in manifests, as their own tools do."""

import functools
import os
import re
from typing import Any

from transforms import storage

_FOLDERS_ABOVE = 3
_CACHED_FOLDERS = 4096
_NORMAL_ABSOLUTE = re.compile(r"(?:/[^/.\\:][^/\\:]*+)++")


class RelativePathResolver:
    """This tries the working folder, as Kaldi does, then the manifest's folder and those above."""

    def __init__(self, manifest: str, *, manifest_first: bool = False) -> None:
        self._bases = [manifest]
        for _ in range(_FOLDERS_ABOVE):
            parent = self._bases[-1].rpartition("/")[0]
            if parent.partition("://")[2].count("/") if "://" in parent else parent:
                self._bases.append(parent)
        if storage.is_local(manifest):
            self._bases.insert(manifest_first, os.path.join(os.getcwd(), "wav.scp"))
        self._remote_base: str | None = None

    def resolve(self, path: str) -> str:
        if _NORMAL_ABSOLUTE.fullmatch(path):  # most are, and this is several times as fast
            return path
        if self._remote_base or path.startswith("/") or not storage.is_local(path):
            return storage.resolve(path, self._remote_base or self._bases[0])
        for base in self._bases:
            if storage.stat(url := storage.resolve(path, base)).stamp:
                if not storage.is_local(url):  # one search, as each try is a request
                    self._remote_base = base
                return url
        return storage.resolve(path, self._bases[0])


class WorkingFolderFallback:
    """NeMo tries the manifest's folder first, and then the working folder or `~`."""

    def __init__(self, manifest: str) -> None:
        self._manifest, self._working = manifest, os.path.join(os.getcwd(), "manifest.json")
        self._may_hold = functools.lru_cache(_CACHED_FOLDERS)(self._is_other_folder)
        self.moved: dict[str, str] = {}
        """This says where a file is, by where it would be beside the manifest."""

    def prepare(self, cell: Any) -> Any:
        """Return a row's path or paths. One path stays, so that its row keeps its id and key."""
        if isinstance(cell, list):
            return [self._find(x) or x if isinstance(x, str) else x for x in cell]
        if isinstance(cell, str) and (found := self._find(cell)):
            self.moved[storage.resolve(cell.strip(), self._manifest)] = found
        return cell

    def _find(self, path: str) -> str | None:
        """Touch the disk only for a path that could lead somewhere, as there may be millions."""
        folder = path.rpartition("/")[0]
        if not self._may_hold(folder) or not (folder or path in self._working_names):
            return None
        if storage.stat(storage.resolve(path, self._manifest)).stamp:
            return None
        url = storage.resolve(os.path.expanduser(path), self._working)
        return url if storage.stat(url).stamp else None

    def _is_other_folder(self, folder: str) -> bool:
        """Say whether the working folder has this folder, and it is not the manifest's one."""
        if folder.startswith("/") or not all(map(storage.is_local, (folder, self._manifest))):
            return False
        there = storage.resolve(os.path.expanduser(folder or "."), self._working)
        return there != storage.resolve(folder or ".", self._manifest) and os.path.isdir(there)

    @functools.cached_property
    def _working_names(self) -> set[str]:
        try:
            return set(os.listdir(os.path.dirname(self._working)))
        except OSError:
            return set()
