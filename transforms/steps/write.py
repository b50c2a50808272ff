"""Utterances -> a shard's audio and tables, and last its marker."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np
import pyarrow as pa

from kpfcp_core.arrays import Samples
from kpfcp_core.dsp.resampling import resample_blocks
from schemas.records import Marker
from schemas.tables import FAILURES
from transforms import storage
from transforms.audio.encode import Encoding, to_bytes, write_audio
from transforms.storage import copies, parquet
from transforms.storage.dataset import Dataset
from transforms.storage.naming import file_name
from transforms.utterance import Utterance, guard, printable

Rows = dict[str, list[dict[str, Any]]]
"""By table."""


@dataclass(frozen=True)
class Write:
    dataset: Dataset
    schemas: dict[str, pa.Schema]
    """The tables to write, apart from `failures`."""
    container: str = "parquet"
    sample_rate: int | None = None
    columns: dict[str, str] = field(default_factory=dict)
    """The input's own columns: the name in the output, and the name in the input."""

    def shard(self, name: str, utterances: Iterable[Utterance]) -> None:
        """Running this again, or twice at once, writes the same files."""
        marker = Marker()
        tables: dict[str, list[pa.Table]] = {table: [] for table in self.schemas}
        with copies.keeping():
            for utterance in utterances:
                done = guard("write", self.prepare, utterance)
                if done.failure:
                    marker.failures.append(done.failure)
                    continue
                marker.seconds[done.id] = done._notes["seconds"]
                if done._notes["turned_down"]:
                    marker.turned_down.append(done.id)
                for table, part in done._notes["tables"].items():
                    tables[table].append(part)
        failures = [asdict(failure) for failure in marker.failures]
        tables["failures"] = [pa.Table.from_pylist(failures, FAILURES)] if failures else []
        for table, parts in tables.items():
            if parts:
                parquet.write(self.dataset.table(table, name), parts, self.dataset.scratch)
            else:  # an earlier try may have had rows here
                storage.remove(self.dataset.table(table, name))
        storage.remove(self.dataset.record("tries", name))
        self.dataset.write_marker(name, marker)

    def prepare(self, utterance: Utterance) -> Utterance:
        """Encode the audio, write it if it goes to files, and build the rows."""
        notes = utterance._notes
        rate = self.sample_rate or utterance.sample_rate
        encoding = Encoding(self.container, rate, notes["channels"], notes["depth"])
        seconds = notes["seconds"]
        if utterance.audio is not None:
            seconds = len(utterance.audio) / utterance.sample_rate
        common = {new: utterance.columns.get(old) for new, old in self.columns.items()}
        common |= notes.get("conditions", {})
        common |= {"id": utterance.id, "source": printable(utterance.source), "duration_s": seconds}

        rows: Rows = {}
        if table := next((name for name in ("audio", "index") if name in self.schemas), None):
            encoding.check((seconds or 0) * rate)
            rows[table] = [common | row for row in self._audio_rows(utterance, encoding)]
            seconds = rows[table][0]["duration_s"]
        if "scores" in self.schemas:
            rows["scores"] = [
                common | scores | notes["timings"][method] | {"method": method}
                for method, scores in utterance.scores.items()
            ]
        if "rirs" in self.schemas:
            kept = {"response": notes["response"].full, "direct": notes["response"].direct}
            rows["rirs"] = [common | kept | {"sample_rate": utterance.sample_rate}]
        return Utterance(utterance.id)._note(
            tables={name: pa.Table.from_pylist(rows[name], self.schemas[name]) for name in rows},
            seconds=seconds,
            turned_down=any(row["gain_db"] for row in rows.get(table or "", [])),
        )

    def _audio_rows(self, utterance: Utterance, encoding: Encoding) -> Iterator[dict[str, Any]]:
        cell_name, shared = f"{file_name(utterance.id)}.flac", {}
        if utterance.reference is not None:
            data, _ = to_bytes(_blocks(utterance.reference, utterance, encoding), encoding)
            shared["reference"] = {"bytes": data, "path": cell_name}
        for method, output in (utterance.outputs or {"observed": utterance.audio}).items():
            blocks = _blocks(output, utterance, encoding)
            row: dict[str, Any]
            if self.container == "parquet":
                data, written = to_bytes(blocks, encoding)
                row = {"audio": {"bytes": data, "path": cell_name}}
            else:
                row = {"path": self.dataset.audio_path(utterance.id, self.container)}
                url = f"{self.dataset.url}/{row['path']}"
                written = write_audio(url, blocks, encoding, self.dataset.scratch)
            yield (
                row
                | shared
                | {
                    "method": method,
                    "sample_rate": encoding.rate,
                    "channels": encoding.channels,
                    "duration_s": written.frames / encoding.rate,
                    "gain_db": written.gain_db,
                }
            )


def _blocks(audio: Any, utterance: Utterance, encoding: Encoding) -> Iterable[Samples]:
    blocks = [audio] if isinstance(audio, np.ndarray) else audio
    return resample_blocks(blocks, utterance.sample_rate, encoding.rate, encoding.channels)
