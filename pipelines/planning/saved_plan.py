"""Saves a plan for the tasks of a job array, reads it back, and withdraws it.

`_work/plan/` holds the files that the steps carry, and the id of the current plan. Every job
removes that folder before it changes the dataset, which stops any task that no lock kept out.
"""

import functools
import hashlib
import importlib.metadata
import os
import uuid
from dataclasses import dataclass, replace

from kpfcp_core.errors import InputError
from kpfcp_core.launcher import INSTALL_FOLDER, PACKAGES
from pipelines.planning import chain_json
from pipelines.planning.plan import Plan, Work
from pipelines.planning.planned_code import locate_code
from schemas.plan import PLAN_FILE, PLAN_FOLDER, SavedPlan
from schemas.records import Failure, Item
from schemas.run import RUN_FILE
from transforms import storage
from transforms.chain import Chain
from transforms.storage.dataset import Dataset
from transforms.storage.locations import get_protocol
from transforms.storage.shard_writer import UtteranceRows

PLAN_AGAIN = "Run the job's command with --plan-only"
_ID_FILE = f"{PLAN_FOLDER}/id"
_SAMPLE_PATHS = 8
_DAMAGE = (AttributeError, FileNotFoundError, ImportError, LookupError, TypeError, ValueError)


@dataclass(frozen=True, kw_only=True)
class TaskChain(Chain):
    """A task's chain stops, before it publishes anything more, once its plan is withdrawn."""

    plan_id: str

    def run(self, shard: str) -> dict[str, float]:
        self._check_plan()
        return super().run(shard)

    def process(self, item: Item) -> UtteranceRows | Failure:
        result = super().process(item)
        self._check_plan()
        return result

    def _check_plan(self) -> None:
        if read_plan_id(self.write.dataset) != self.plan_id:
            # Any other kind of error would be taken for the fault of an input.
            raise storage.StorageError(describe_outdated(self.write.dataset))


def save_plan(chain: Chain, plan: Plan, input_urls: list[str]) -> SavedPlan:
    """Write what `kpfcp work` needs. The plan is current only once it is whole."""
    dataset = chain.write.dataset
    files: dict[str, bytes] = {}
    shards = {
        shard: vars(work) | {"ids": None if work.ids is None else sorted(work.ids)}
        for shard, work in plan.pending.items()
    }
    saved = SavedPlan(
        id=uuid.uuid4().hex,
        package_version=importlib.metadata.version("kpfcp"),
        source_sha256=_hash_source(),
        run_sha256=_hash_run(dataset),
        shards=shards,
        sample_inputs=_choose_samples(input_urls),
        chain=chain_json.encode(chain, files),
    )
    for digest, data in files.items():
        dataset.write(f"{dataset.url}/{PLAN_FOLDER}/{digest}", data)
    dataset.write(f"{dataset.url}/{PLAN_FILE}", saved.to_bytes())
    dataset.write(f"{dataset.url}/{_ID_FILE}", saved.id.encode())
    return saved


def read_plan(dataset: Dataset) -> SavedPlan:
    """Read the last plan that was saved, and refuse it if another version of kpfcp made it."""
    url = f"{dataset.url}/{PLAN_FILE}"
    try:
        saved = SavedPlan.from_bytes(storage.read(url))
    except FileNotFoundError as error:
        cause = "none was made, or it was outdated and --overwrite removed it"
        raise InputError(f"{dataset.url} has no plan: {cause}. {PLAN_AGAIN}") from error
    except ValueError as error:
        raise InputError(f"cannot use the plan {url}: {error}. {PLAN_AGAIN}") from error
    version, source = importlib.metadata.version("kpfcp"), _hash_source()
    if (saved.package_version, saved.source_sha256) != (version, source):
        raise InputError(
            f"another version of kpfcp made the plan of {dataset.url}: {saved.package_version} "
            f"(source {saved.source_sha256!s:.8}), and this is {version} (source {source:.8}). "
            f"{PLAN_AGAIN}, from the version that the tasks have"
        )
    if saved.run_sha256 != _hash_run(dataset):
        cause = f"{RUN_FILE} has changed"
        raise InputError(f"the plan of {dataset.url} is outdated: {cause}. {PLAN_AGAIN}")
    return saved


def read_plan_id(dataset: Dataset) -> str | None:
    """Return the id of the dataset's current plan, or None if it has none."""
    try:
        return storage.read(f"{dataset.url}/{_ID_FILE}").decode(errors="replace")
    except FileNotFoundError:
        return None


def describe_outdated(dataset: Dataset) -> str:
    return f"the plan of {dataset.url} is outdated: a later command has taken the dataset over"


def rebuild_job(dataset: Dataset, saved: SavedPlan) -> tuple[TaskChain, dict[str, Work]]:
    """Return a plan's chain, which writes to the dataset where it now is, and its pending work."""

    @functools.cache
    def read_file(digest: str) -> bytes:
        data = storage.read(url := f"{dataset.url}/{PLAN_FOLDER}/{digest}")
        if hashlib.sha256(data).hexdigest() != digest:
            raise ValueError(f"{url} is damaged")
        return data

    try:
        chain = chain_json.decode(saved.chain, read_file, lambda x: locate_code(x, dataset.url))
        chain = replace(chain, write=replace(chain.write, dataset=dataset))
        pending = {
            shard: Work(x["count"], x["cost_s"], None if x["ids"] is None else frozenset(x["ids"]))
            for shard, x in saved.shards.items()
        }
        return TaskChain(**vars(chain), plan_id=saved.id), pending
    except _DAMAGE as error:
        url = f"{dataset.url}/{PLAN_FILE}"
        raise InputError(f"cannot use the plan {url}: {error}. {PLAN_AGAIN}") from error


def _choose_samples(urls: list[str]) -> list[str]:
    """Return a few of the local paths that exist, and one URL of each other protocol."""
    paths = list(dict.fromkeys(filter(storage.is_local, urls)))
    remote = {get_protocol(url): url for url in urls if not storage.is_local(url)}
    return [*filter(os.path.exists, paths[:: len(paths) // _SAMPLE_PATHS + 1]), *remote.values()]


def _hash_run(dataset: Dataset) -> str:
    return hashlib.sha256(storage.read(f"{dataset.url}/{RUN_FILE}")).hexdigest()


@functools.cache
def _hash_source() -> str:
    """Tell apart two checkouts of kpfcp that have the same version number."""
    digest = hashlib.sha256()
    for package in ("kpfcp_core", *PACKAGES):
        for path in sorted((INSTALL_FOLDER / package).rglob("*.py")):
            if not any(part[0] == "." for part in path.relative_to(INSTALL_FOLDER).parts):
                digest.update(path.read_bytes())
    return digest.hexdigest()
