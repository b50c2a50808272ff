"""`kpfcp survey` writes a table of each recording's room, noise and level."""

from kpfcp_core.metrics.scorer import list_columns
from kpfcp_core.weights.surveyor import hash_surveyor
from pipelines.job import Job
from pipelines.job_options import JobOptions
from pipelines.planning.scan import read_inputs
from pipelines.planning.scorer_selection import make_fields, select_scorers, select_surveyor
from pipelines.planning.summary import Summary
from pipelines.planning.weight_copies import SURVEYOR_COPY
from schemas.measures import make_survey_schema
from transforms.steps.load import Load
from transforms.steps.score import ScoreInput


def survey(inputs: list[str], options: JobOptions, channel: int | None) -> Summary | None:
    scorers, declared, record = select_scorers("survey", options)
    scorers, surveyor = select_surveyor(scorers, options)
    return Job(
        "survey",
        read_inputs(inputs, options),
        Load(channel, may_stream=True),
        (ScoreInput(scorers),),
        {"survey": make_survey_schema(make_fields(list_columns(declared)))},
        {"channel": channel, "scorers": record},
        hash_surveyor(surveyor),
        weight_copies={SURVEYOR_COPY: surveyor},
    ).run(options)
