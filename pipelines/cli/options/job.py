"""How and where a job runs: the options of every command that runs on Beam."""

from __future__ import annotations

from typing import TYPE_CHECKING

import click

from pipelines.cli.options import COUNT, POSITIVE, flag
from pipelines.cli.options.groups import group
from pipelines.job_options import JobOptions

if TYPE_CHECKING:
    from pipelines.planning.summary import Summary


class JobCommand(click.Command):
    """Hands whatever follows `--` to Beam."""

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        at = args.index("--") if "--" in args else len(args)
        ctx.meta["beam_args"] = tuple(args[at + 1 :])
        return super().parse_args(ctx, args[:at])

    def collect_usage_pieces(self, ctx: click.Context) -> list[str]:
        return [*super().collect_usage_pieces(ctx), "[-- BEAM_OPTIONS]"]


def _launch(
    output: str,
    workers: int | None,
    overwrite: bool,
    retry_failed: bool,
    shard_minutes: float,
    shared_filesystem: bool,
    verbose: bool,
    dry_run: bool,
    prune: bool,
) -> JobOptions:
    return JobOptions(
        output,
        workers=workers,
        overwrite=overwrite,
        retry_failed=retry_failed,
        shard_minutes=shard_minutes,
        shared_filesystem=shared_filesystem,
        verbose=verbose,
        dry_run=dry_run,
        prune=prune,
        beam_args=click.get_current_context().meta["beam_args"],
    )


launch_options = group(
    "launch",
    _launch,
    click.option("--workers", type=COUNT, help="Local processes.  [default: one a core]"),
    flag("--dry-run", "Say what would be done, and about what it would take. Write nothing."),
    flag("--overwrite", "First remove what kpfcp wrote to the output."),
    flag("--prune", "Remove the rows that the lists and folders given here no longer name."),
    flag("--retry-failed", "Try the inputs that failed before again."),
    click.option(
        "--shard-minutes",
        type=POSITIVE,
        default=JobOptions.shard_minutes,
        help="The most audio in one unit of work, and so in one Parquet file. Small jobs use less.",
    ),
    flag("--shared-filesystem", "A cluster's workers mount the same local paths."),
    flag("--verbose", "Show Beam's log."),
)
"""Gives a `JobCommand` its `launch: Launch`, which also takes the command's own `--output`."""


def finish(summary: Summary | None) -> int:
    """Print a job's summary, which a dry run lacks, and return its exit status."""
    if summary is None:
        return 0
    click.echo(summary)
    return int(summary.status)
