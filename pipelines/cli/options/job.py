"""These options say how and where a job runs. Every command that runs on Beam has them."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import click

from pipelines.cli.options import COUNT, POSITIVE, flag
from pipelines.cli.options.groups import OptionGroup
from pipelines.job_options import JobOptions

if TYPE_CHECKING:
    from pipelines.planning.summary import Summary


class ResumableCommand(click.Command):
    """A command that goes on from its finished work when it is run again."""


class JobCommand(ResumableCommand):
    """A command that hands whatever follows `--` to Beam."""

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        at = args.index("--") if "--" in args else len(args)
        ctx.meta["beam_args"] = tuple(args[at + 1 :])
        return super().parse_args(ctx, args[:at])

    def collect_usage_pieces(self, ctx: click.Context) -> list[str]:
        return [*super().collect_usage_pieces(ctx), "[-- BEAM_OPTIONS]"]


def _build(**values: Any) -> JobOptions:
    options = JobOptions(**values, beam_args=click.get_current_context().meta["beam_args"])
    if options.plan_only and options.beam_args:
        raise click.UsageError("--plan-only takes no Beam options: each task runs its own workers")
    return options


workers = click.option(
    "--workers", type=COUNT, help="Local processes.  [default: one per core that it may use]"
)
verbose = flag("--verbose", "Show Beam's log.")

job_options = OptionGroup(
    "job",
    _build,
    workers,
    flag("--dry-run", "Say what would be done, and estimate its cost. Write nothing."),
    flag("--plan-only", "Claim the output and write its plan, for `kpfcp work` in a job array."),
    flag("--overwrite", "First remove what kpfcp wrote to the output."),
    flag("--prune", "Remove the rows that these manifests and folders no longer name."),
    flag("--retry-failed", "Retry the inputs that failed before."),
    click.option(
        "--shard-minutes",
        type=POSITIVE,
        default=JobOptions.shard_minutes,
        help="The most audio in a shard: one unit of work, and one Parquet file. "
        "Small jobs use less.",
    ),
    flag("--shared-filesystem", "A cluster's workers mount the same local paths."),
    verbose,
    also_takes=("output",),
)
"""This gives a `JobCommand` its parameter `job: JobOptions`, which includes its `--output`."""


def print_summary(summary: "Summary | None", *reports: Callable[[str], None]) -> int:
    """Print a job's summary and the reports on its dataset, and return its exit status."""
    if summary is None:  # a dry run, or --plan-only
        return 0
    click.echo(summary)
    for report in reports:
        report(summary.url)
    return summary.status
