"""Shows a job's progress from its markers, and retries the unfinished shards if a worker dies."""

import contextlib

from pipelines.executors.executor import Executor, WorkerDiedError
from pipelines.job_options import JobError
from pipelines.planning import Plan
from pipelines.progress import progress_bar
from transforms.chain import Chain
from transforms.storage import StorageError

_MAX_TRIES_WITHOUT_PROGRESS = 5


def supervise(executor: Executor, chain: Chain, plan: Plan) -> None:
    """Run the plan's pending shards, and return once each has its marker."""
    left = dict(plan.pending)
    if not left:
        return
    dataset, total = chain.write.dataset, sum(work.count for work in left.values())
    with progress_bar("Working", total or 1) as show:
        finished = tries_without_progress = 0

        def mark_done(shards: list[str]) -> None:
            nonlocal finished
            finished += sum(left.pop(shard).count for shard in shards if shard in left)
            show(finished)

        def poll_progress() -> bool:
            with contextlib.suppress(StorageError, OSError):  # polling must never stop the work
                mark_done(dataset.poll_done_shards(left))
            return not left

        while left:
            costs, death = {shard: work.cost_s for shard, work in left.items()}, None
            try:
                executor.run(chain, costs, poll_progress)
            except WorkerDiedError as error:
                death = error
            if not poll_progress():  # a shard's report can be lost, and its marker cannot
                mark_done(dataset.list_shards("done"))
            if left and not death:
                raise JobError(f"the runner ended with {len(left)} shards unfinished")
            tries_without_progress = tries_without_progress + 1 if len(left) == len(costs) else 0
            if tries_without_progress == _MAX_TRIES_WITHOUT_PROGRESS:
                raise JobError(
                    f"workers keep dying ({death}): try fewer --workers, or see why with --verbose"
                )
