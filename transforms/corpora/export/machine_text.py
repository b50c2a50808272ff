"""Gives `--asr`'s transcript to the rows that have none, and marks it as a machine's."""

import posixpath
from dataclasses import dataclass
from typing import Any

from transforms import storage
from transforms.corpora.manifests.columns import list_text_columns
from transforms.storage import parquet
from transforms.storage.dataset import Dataset

TRANSCRIBER = "machine_transcribed_by"
"""This column names the recogniser in each row whose transcript is a machine's."""

_ASR_COLUMN = "asr_text_after"  # it was heard in the audio that is exported


@dataclass(frozen=True)
class MachineTranscripts:
    """This reads a dataset's machine transcripts, a shard at a time."""

    dataset: Dataset
    model: str

    def read(self, url: str) -> dict[int, dict[str, Any]]:
        """Return the columns to set, by the number of each row of this table that needs them."""
        if not storage.exists(quality := f"{self.dataset.url}/quality/{posixpath.basename(url)}"):
            return {}
        heard = {
            (row["id"], row["method"]): (row.get(_ASR_COLUMN) or "").strip()
            for row in parquet.read(quality, ["id", "method", _ASR_COLUMN]).to_pylist()
        }
        texts = list_text_columns(parquet.read_schema(url).names)
        return {
            number: {texts[0] if texts else "text": text, TRANSCRIBER: self.model}
            for number, row in enumerate(parquet.read(url, ["id", "method", *texts]).to_pylist())
            if (text := heard.get((row["id"], row["method"])))
            and all(row[name] is None or not str(row[name]).strip() for name in texts)
        }
