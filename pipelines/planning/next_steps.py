"""Tells the user what `--plan-only` has planned, and how to go on."""

import shlex

from pipelines.planning.plan import Plan
from pipelines.planning.planned_code import list_code_names
from pipelines.planning.summary import format_count
from schemas.plan import SavedPlan


def format_next_steps(plan: Plan, saved: SavedPlan, *, overwrote: bool) -> str:
    summary, due = plan.summary, sum(work.count for work in plan.pending.values())
    lines = [
        f"{format_count(summary.inputs, 'input')}: {due} to do, "
        f"in {format_count(len(plan.pending), 'shard')}. The plan is in {summary.url}",
        *summary.file_lines,
        *summary.format_unnamed_rows(),
        *summary.format_remarks(),
    ]
    if plan.pending:
        named = [word for name in list_code_names(saved.chain) for word in ("--allow", name)]
        work = shlex.join(["kpfcp", "work", summary.url, *named])
        lines.append(f"In each task of an array of at most {len(plan.pending)}, run: {work}")
    flags = "--plan-only and --overwrite" if overwrote else "--plan-only"
    return "\n".join([*lines, f"For the summary, run this command afterwards without {flags}."])
