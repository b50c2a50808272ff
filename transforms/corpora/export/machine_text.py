"""Gives `--asr`'s transcript to the rows that have none, and marks it as a machine's."""

import posixpath
from typing import Any

from transforms.corpora.manifests.columns import TEXT_COLUMNS
from transforms.storage import parquet
from transforms.storage.dataset import Dataset

TRANSCRIBER = "machine_transcribed_by"
"""This column names the recogniser in each row whose transcript is a machine's."""

_ASR_COLUMN = "asr_text_after"  # it was heard in the audio that is exported


class MachineTranscripts:
    """This reads a dataset's machine transcripts, a shard at a time."""

    def __init__(self, dataset: Dataset, model: str) -> None:
        self._dataset, self.model = dataset, model
        self._quality_tables = set(dataset.list_tables("quality"))
        self._cache: tuple[str, dict[int, dict[str, Any]]] = ("", {})

    def read(self, url: str) -> dict[int, dict[str, Any]]:
        """Return the columns to set, by the number of each row of this table that needs them."""
        if self._cache[0] != url:
            self._cache = (url, self._read(url))
        return self._cache[1]

    def _read(self, url: str) -> dict[int, dict[str, Any]]:
        quality = f"{self._dataset.url}/quality/{posixpath.basename(url)}"
        if quality not in self._quality_tables:
            return {}
        heard = {
            (row["id"], row["method"]): (row.get(_ASR_COLUMN) or "").strip()
            for row in parquet.read(quality, ["id", "method", _ASR_COLUMN]).to_pylist()
        }
        names = parquet.read_schema(url).names
        texts = [name for lower in TEXT_COLUMNS for name in names if name.lower() == lower]
        return {
            number: {texts[0] if texts else "text": text, TRANSCRIBER: self.model}
            for number, row in enumerate(parquet.read(url, ["id", "method", *texts]).to_pylist())
            if (text := heard.get((row["id"], row["method"])))
            and all(row[name] is None or not str(row[name]).strip() for name in texts)
        }
