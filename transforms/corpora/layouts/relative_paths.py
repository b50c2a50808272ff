"""Resolving the relative paths in Kaldi's and Lhotse's manifests."""

import os

from transforms import storage

_FOLDERS_ABOVE = 3


class RelativePathResolver:
    """This tries the working folder, as they do, and then the manifest's folder and those above."""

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
        if self._remote_base or path.startswith("/") or not storage.is_local(path):
            return storage.resolve(path, self._remote_base or self._bases[0])
        for base in self._bases:
            if storage.stat(url := storage.resolve(path, base)).stamp:
                if not storage.is_local(url):  # one search, as each try is a request
                    self._remote_base = base
                return url
        return storage.resolve(path, self._bases[0])
