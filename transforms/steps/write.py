"""The last step of a job encodes an utterance's audio, and builds its rows."""

from collections.abc import Iterable, Iterator
from dataclasses import asdict, dataclass, field
from typing import IO, Any, ClassVar

import numpy as np
import pyarrow as pa

from kpfcp_core.array_types import Samples
from kpfcp_core.dsp.resampling import resample_blocks
from kpfcp_core.methods.registry import INPUT_METHOD
from transforms.audio.encode import Encoding, encode_to_bytes, write_audio
from transforms.audio.preserve_format import write_in_original_format
from transforms.steps.loudness import LoudnessNormaliser
from transforms.steps.score_rows import build_quality_row, find_transcript
from transforms.storage.audio_files import AudioFiles
from transforms.storage.dataset import Dataset
from transforms.storage.naming import to_file_name
from transforms.storage.shard_writer import UtteranceRows, spill_rows
from transforms.utterance import Utterance, escape_undecodable


@dataclass(frozen=True)
class Write:
    """This step ends a chain. Its encoding pulls a long recording through the earlier steps."""

    stage: ClassVar[str] = "write"
    label: ClassVar[str] = "Write"

    dataset: Dataset
    schemas: dict[str, pa.Schema]
    """These tables are written, besides `failures`."""
    container: str = "parquet"
    sample_rate: int | None = None
    columns: dict[str, str] = field(default_factory=dict)
    """For the input's own columns, this maps the name in the output to the name in the input."""
    row_settings: dict[str, dict[str, Any]] = field(default_factory=dict)
    """This holds the columns that record each method's settings. Several methods all have them."""
    loudness_lufs: float | None = None
    """Each output is brought to this loudness, after it has been resampled."""

    @property
    def audio_files(self) -> AudioFiles:
        return AudioFiles(self.container, tuple(self.row_settings))

    def build_rows(self, utterance: Utterance) -> UtteranceRows:
        """Encode the audio, write it if it goes to files, and build the rows."""
        header, simulation = utterance.header, utterance.simulation
        assert header is not None
        rate = self.sample_rate or utterance.sample_rate
        container = "wav" if self.container == "same" else self.container  # it is transcoded later
        encoding = Encoding(container, rate, header.channels, header.depth)
        seconds = header.seconds or 0.0
        if utterance.audio is not None:
            seconds = len(utterance.audio) / utterance.sample_rate
        common = {new: utterance.columns.get(old) for new, old in self.columns.items()}
        common |= simulation.conditions if simulation else {}
        common |= {
            "id": utterance.id,
            "source": escape_undecodable(utterance.source),
            "duration_s": seconds,
        }

        rows: dict[str, list[dict[str, Any]]] = {}
        gains_db: dict[str, float] = {}
        methods = utterance.outputs or [INPUT_METHOD]
        levels = {method: LoudnessNormaliser(self.loudness_lufs, utterance) for method in methods}
        spilled: list[IO[bytes]] = []
        if table := next((name for name in ("audio", "index") if name in self.schemas), None):
            encoding.check(seconds * rate)
            for row in self._write_outputs(utterance, encoding, levels):
                seconds, gains_db[row["method"]] = row["duration_s"], row["gain_db"]
                if table == "audio" and utterance.stream and len(utterance.outputs) > 1:
                    spilled.append(spill_rows(self._make_table(table, [common | row])))
                else:
                    rows.setdefault(table, []).append(common | row)
        if "scores" in self.schemas:
            timings = {method: asdict(timing) for method, timing in utterance.timings.items()}
            rows["scores"] = [
                common | scores | timings.get(method, {}) | {"method": method}
                for method, scores in utterance.scores.items()
            ]
        if "survey" in self.schemas:
            rows["survey"] = [common | utterance.survey]
            seconds = rows["survey"][0]["duration_s"]
        if "segments" in self.schemas:
            rows["segments"] = [common | row for row in utterance.segments]
        if "quality" in self.schemas:  # a shard has the table, even if none of it is in the sample
            rows["quality"] = []
        if "quality" in self.schemas and (meters := utterance.meters):
            text = find_transcript(utterance.columns)
            rows["quality"] = [
                common | build_quality_row(meters, name, rate, gains_db.get(name, 0.0), text)
                for name in meters.after
            ]
            for row in rows["quality"] if self.loudness_lufs is not None else ():
                row["loudness_lufs_after"] = levels[row["method"]].loudness_lufs  # once limited
        if simulation and "rirs" in self.schemas:
            room, common["sample_rate"] = simulation.response, utterance.sample_rate
            responses = zip(np.atleast_2d(room.full.T), np.atleast_2d(room.direct.T), strict=True)
            rows["rirs"] = [
                common
                | {"response": full, "direct": direct}
                | ({"microphone": k} if room.full.ndim > 1 else {})
                for k, (full, direct) in enumerate(responses)
            ]
        tables = {name: self._make_table(name, rows[name]) for name in rows}
        turned_down = any(gains_db[method] < levels[method].gain_db for method in gains_db)
        note = header.add_notes(*dict.fromkeys(level.note for level in levels.values())).note
        return UtteranceRows(utterance.id, tables, seconds, turned_down, note, spilled)

    def _make_table(self, name: str, rows: list[dict[str, Any]]) -> pa.Table:
        rows = [row | self.row_settings.get(row.get("method", ""), {}) for row in rows]
        return pa.Table.from_pylist(rows, self.schemas[name])

    def _write_outputs(
        self, utterance: Utterance, encoding: Encoding, levels: dict[str, LoudnessNormaliser]
    ) -> Iterator[dict[str, Any]]:
        cell_name = f"{to_file_name(utterance.id)}.flac"
        common: dict[str, Any] = {"sample_rate": encoding.rate, "channels": encoding.channels}
        if utterance.reference is not None:
            data, _ = encode_to_bytes(_resample(utterance.reference, utterance, encoding), encoding)
            common["reference"] = {"bytes": data, "path": cell_name}
        for method, output in (utterance.outputs or {INPUT_METHOD: utterance.audio}).items():
            blocks = levels[method].normalise(_resample(output, utterance, encoding), encoding.rate)
            row: dict[str, Any]
            if self.container == "parquet":
                data, written = encode_to_bytes(blocks, encoding)
                row = {"audio": {"bytes": data, "path": cell_name}}
            elif utterance.item and (name := utterance.item.copy_as):
                row, url = (
                    {"path": f"audio/{escape_undecodable(name)}"},
                    f"{self.dataset.url}/audio/{name}",
                )
                written = write_in_original_format(
                    utterance.source, url, blocks, encoding, self.dataset.scratch
                )
            else:
                row = {"path": self.audio_files.name_file(utterance.id, method)}
                url = f"{self.dataset.url}/{row['path']}"
                written = write_audio(url, blocks, encoding, self.dataset.scratch)
            row |= {"method": method, "gain_db": levels[method].gain_db + written.gain_db}
            yield common | row | {"duration_s": written.frames / encoding.rate}


def _resample(audio: Any, utterance: Utterance, encoding: Encoding) -> Iterable[Samples]:
    blocks = [audio] if isinstance(audio, np.ndarray) else audio
    return resample_blocks(blocks, utterance.sample_rate, encoding.rate, encoding.channels)
