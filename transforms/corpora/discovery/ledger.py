"""The ledger of a search: every file under an input, and whether it was read."""


class Ledger:
    """Readers record here what they used. A file that no reader and no row names is left out."""

    def __init__(self) -> None:
        self._manifests: set[str] = set()
        self._audio: set[str] = set()

    def mark_manifest(self, *urls: str) -> None:
        """Record files that gave rows or columns. A member of an archive is `ARCHIVE#NAME`."""
        self._manifests.update(urls)

    def mark_audio(self, *urls: str) -> None:
        """Record files that hold audio. Those in an item's `files` need not be marked."""
        self._audio.update(urls)
