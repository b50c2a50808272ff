"""`--score` adds the table `quality` to a job, or prints the scores of a single file."""

from dataclasses import replace

from kpfcp_core.errors import InputError
from kpfcp_core.metrics import find_scorers
from kpfcp_core.metrics.scorer import Need, list_columns
from kpfcp_core.weights.surveyor import hash_surveyor
from pipelines.job import Job
from pipelines.job_options import JobOptions, ScoreOptions
from pipelines.jobs.named_scorers import open_named_scorers
from pipelines.planning.scorer_selection import select_scorers, select_surveyor
from pipelines.planning.summary import escape_for_terminal
from pipelines.planning.weight_copies import SURVEYOR_COPY
from schemas.measures import make_quality_schema
from transforms.steps.score import ScoreBeforeAndAfter
from transforms.steps.score_rows import build_quality_row
from transforms.steps.score_schemas import make_fields
from transforms.utterance import Meters


def add_quality_table(job: Job, options: JobOptions, score: ScoreOptions, device: str) -> Job:
    scorers, declared, record = select_scorers("quality", options)
    scorers, surveyor = select_surveyor(scorers, options)
    named = open_named_scorers(score, device, surveyor, job.input_set.columns)
    scorers, declared = scorers | named.scorers, declared | named.scorers
    single = list_columns({name: x for name, x in declared.items() if Need.INPUT in x.needs})
    paired = [column for column in list_columns(declared) if column not in single]
    settings = {
        "score": {"surveyor": hash_surveyor(surveyor), "dnsmos": "dnsmos" in scorers}
        | named.record
        | ({} if score.sample is None else {"sample": score.sample}),
        "scorers": job.settings.get("scorers", {}) | record,
    }
    schema = make_quality_schema(make_fields(paired), make_fields(single))
    return replace(
        job,
        steps=(*job.steps, ScoreBeforeAndAfter(scorers, score.sample)),
        schemas=job.schemas | {"quality": schema},
        settings=job.settings | settings,
        weight_copies={SURVEYOR_COPY: surveyor},
    )


def make_score_step(score: ScoreOptions, device: str) -> ScoreBeforeAndAfter:
    """Make the step that scores a single file, with every installed scorer."""
    if score.sample is not None:
        raise InputError("--score-sample picks among a dataset's inputs: for one file, use --score")
    named = open_named_scorers(score, device)
    return ScoreBeforeAndAfter(find_scorers(reference=False) | named.scorers)


def format_scores(meters: Meters, method: str, rate: int, gain_db: float) -> str:
    """Format a single file's scores, a line for each."""
    row, lines = build_quality_row(meters, method, rate, gain_db), []
    for column in list_columns(meters.before.scorers):
        if not column.minor:
            keys = (f"{column.name}_before", f"{column.name}_after", column.name)
            values = (column.format(row[key]) for key in keys if key in row)
            lines.append(f"{column.title}: {' -> '.join(values)}")
    lines += [row["reason"]] if row["reason"] else []
    return "\n".join(map(escape_for_terminal, lines))
