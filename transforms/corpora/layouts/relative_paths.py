"""Where a recipe's relative paths start."""

from __future__ import annotations

import os

from transforms import storage

_FOLDERS_ABOVE = 3


class RelativePathResolver:
    """Kaldi and Lhotse mean the working folder. Failing that: the manifest's, or one above it."""

    def __init__(self, manifest: str, *, manifest_first: bool = False) -> None:
        self._lists = [manifest]
        for _ in range(_FOLDERS_ABOVE):
            above = self._lists[-1].rpartition("/")[0]
            if above.partition("://")[2].count("/") if "://" in above else above:
                self._lists.append(above)
        if storage.is_local(manifest):
            self._lists.insert(manifest_first, os.path.join(os.getcwd(), "wav.scp"))
        self._remote: str | None = None

    def resolve(self, path: str) -> str:
        if self._remote or path.startswith("/") or not storage.is_local(path):
            return storage.resolve(path, self._remote or self._lists[0])
        for listed_in in self._lists:
            if storage.stat(url := storage.resolve(path, listed_in)).stamp:
                if not storage.is_local(url):  # one search, as each try is a request
                    self._remote = listed_in
                return url
        return storage.resolve(path, self._lists[0])
