"""`kpfcp status` counts a dataset's inputs that are done, failed and left. It writes nothing."""

import functools
from dataclasses import dataclass, replace

from pipelines.planning import JobOutputs
from pipelines.planning.plan import SHARD_BATCH
from pipelines.planning.saved_plan import read_plan_id
from pipelines.planning.summary import Summary, format_count, format_duration
from schemas.measures import MEASURE_TABLES
from schemas.records import Failure, Marker
from schemas.segments import get_input_id_column
from schemas.tables import TABLES
from transforms import storage
from transforms.output.staged_output import STAGING_FOLDER
from transforms.storage import parquet
from transforms.storage.audio_files import AudioFiles
from transforms.storage.dataset import Dataset

_ROW_TABLES = [table for table in (*TABLES, *MEASURE_TABLES) if table != "failures"]


@dataclass
class Status:
    """How far a dataset has come. Its `summary` covers the inputs that are done or have failed."""

    summary: Summary
    left: int = 0
    unfinished_shards: int = 0
    has_plan: bool = False
    has_staged_rows: bool = False
    """A pipeline's `WriteDataset` has rows that it has not yet moved into shards."""

    @property
    def inputs(self) -> int:
        return self.summary.done_before + self.summary.failed + self.left

    @property
    def is_finished(self) -> bool:
        """A dataset with no inputs is not finished: its job stopped before it had planned any."""
        return self.inputs > 0 and not (self.left or self.unfinished_shards or self.has_staged_rows)

    def __str__(self) -> str:
        summary = self.summary
        lines = [
            f"{format_count(self.inputs, 'input')}: {summary.done_before} done, "
            f"{summary.failed} failed, {self.left} left. "
            f"{format_duration(summary.seconds)} in {summary.url}",
            *summary.format_failures(),
        ]
        if self.unfinished_shards:
            lines.append(f"Unfinished shards: {self.unfinished_shards}")
        if self.has_staged_rows:
            lines.append("A pipeline is still writing here, or stopped: its rows are not counted.")
        elif not self.is_finished:
            array = "submit the array again, or " * (self.has_plan and self.unfinished_shards > 0)
            lines.append(f"Unless the job is still running, {array}run its command to finish it.")
        return "\n".join(lines)


def read_status(dataset: Dataset) -> Status:
    """Count from the shards' markers, or from the tables if the dataset has no shards."""
    audio_files = AudioFiles.from_settings(dataset.require_run().settings)
    status = Status(Summary(dataset.url, 0), has_plan=read_plan_id(dataset) is not None)
    status.has_staged_rows = bool(storage.list_names(f"{dataset.url}/{STAGING_FOLDER}"))
    done, shards = set(dataset.list_shards("done")), dataset.list_shards()
    if not shards:
        status.summary.add(_count_rows(dataset), now=False)
        return status
    # The tables are listed after the markers, so that a shard that ends meanwhile seems no loss.
    outputs = JobOutputs(dataset, _find_tables(dataset, shards) or _ROW_TABLES, audio_files)
    for start in range(0, len(shards), SHARD_BATCH):
        batch = shards[start : start + SHARD_BATCH]
        records = storage.map_in_threads(functools.partial(_read_shard, outputs, done), batch)
        for shard, (marker, fields) in zip(batch, records, strict=True):
            left = {x["id"] for x in fields} - marker.ids
            left |= marker.postponed.keys() | outputs.find_deleted_ids(shard, fields, marker)
            refused = {name: reason for name, reason in marker.postponed.items() if reason}
            finished = replace(marker.select(marker.ids - left), postponed=refused)
            status.summary.add(finished, now=False)
            status.left += len(left)
            status.unfinished_shards += shard not in done
    return status


def _read_shard(
    outputs: JobOutputs, done: set[str], shard: str
) -> tuple[Marker, list[dict[str, object]]]:
    """Return what is finished of a shard, and its items unless the marker says enough."""
    dataset = outputs.dataset
    if shard not in done:
        return dataset.read_settled(shard), dataset.read_item_fields(shard)
    has_files = outputs.audio_files.container != "parquet"
    return dataset.read_marker(shard), dataset.read_item_fields(shard) if has_files else []


def _find_tables(dataset: Dataset, shards: list[str]) -> list[str]:
    """Return the tables that the job writes. A folder of the user's may have a table's name."""
    return [
        table
        for table in _ROW_TABLES
        if set(dataset.list_tables(table)) & {dataset.get_table_url(table, x) for x in shards}
    ]


def _count_rows(dataset: Dataset) -> Marker:
    """Account for a dataset that was copied without its `_work/`."""
    marker = Marker()
    table = next(filter(dataset.list_tables, _ROW_TABLES), _ROW_TABLES[0])
    key = get_input_id_column(table)
    for url in dataset.list_tables(table):
        rows = parquet.read(url, [key, "duration_s"]).to_pylist()
        marker.seconds.update({row[key]: row.get("duration_s") or 0.0 for row in rows})
    for url in dataset.list_tables("failures"):
        rows = parquet.read(url, ["id", "source", "stage", "reason"]).to_pylist()
        marker.failures.extend(Failure(**row) for row in rows)
    return marker
