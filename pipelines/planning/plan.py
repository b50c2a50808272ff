"""`Plan` holds what planning decides, and `Planning` what it decides from."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from pipelines.job_options import JobOptions
from pipelines.planning.deleted_outputs import JobOutputs
from pipelines.planning.hash_index import IntArray
from pipelines.planning.input_table import InputTable
from pipelines.planning.removed_inputs import InputScope
from pipelines.planning.summary import Summary
from schemas.records import Marker
from transforms import storage
from transforms.corpora.discovery.unique_ids import IdAllocator
from transforms.storage.dataset import Dataset

SHARD_BATCH = 16
"""So many shards' records are in memory at once, to be read or written together."""


@dataclass(frozen=True)
class Work:
    """The items to do in one shard. `ids` is None if that is all of them."""

    count: int
    cost_s: float
    ids: frozenset[str] | None = None

    def select(self, marker: Marker) -> Marker:
        """Return the part of the shard's marker that covers these items."""
        return marker if self.ids is None else marker.select(self.ids)


@dataclass
class Plan:
    """The work that is `pending` in each shard, and whether each input is `due` to be done."""

    summary: Summary
    """Until `summarise`, this covers only the inputs that need no work."""
    due: NDArray[np.bool_]
    pending: dict[str, Work] = field(default_factory=dict)

    def summarise(self, dataset: Dataset) -> Summary:
        """Add the pending shards to the summary, once they are done."""
        shards = list(self.pending)
        for start in range(0, len(shards), SHARD_BATCH):
            batch = shards[start : start + SHARD_BATCH]
            markers = storage.map_in_threads(dataset.read_marker, batch)
            for shard, marker in zip(batch, markers, strict=True):
                self.summary.add(self.pending[shard].select(marker), now=True)
        return self.summary


@dataclass
class Planning:
    """The state that the steps of `make_plan` share. `show` displays a line of progress."""

    dataset: Dataset
    inputs: InputTable
    options: JobOptions
    plan: Plan
    show: Callable[[str], None]
    outputs: JobOutputs
    scope: InputScope

    def __post_init__(self) -> None:
        self.ids = IdAllocator(as_files=self.inputs.as_files)

    def add_work(self, shard: str, numbers: IntArray, ids: frozenset[str] | None = None) -> None:
        self.plan.due[numbers] = True
        self.plan.pending[shard] = Work(len(numbers), self.inputs.costs_s[numbers].sum(), ids)
