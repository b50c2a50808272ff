"""`kpfcp survey` writes a table of each recording's room, noise and level."""

from kpfcp_core.weights.surveyor import hash_surveyor
from pipelines.job import Job
from pipelines.job_options import JobOptions
from pipelines.planning.scan import read_inputs
from pipelines.planning.scorer_selection import select_scorers, select_surveyor
from pipelines.planning.summary import Summary
from pipelines.planning.weight_copies import SURVEYOR_COPY
from transforms.steps.load import Load
from transforms.steps.score import ScoreInput
from transforms.steps.score_schemas import make_survey_table_schema


def survey(inputs: list[str], options: JobOptions, channel: int | None) -> Summary | None:
    scorers, declared, record = select_scorers("survey", options)
    scorers, surveyor = select_surveyor(scorers, options)
    return Job(
        "survey",
        read_inputs(inputs, options),
        Load(channel, may_stream=True),
        (ScoreInput(scorers),),
        {"survey": make_survey_table_schema(declared)},
        {"channel": channel, "scorers": record},
        hash_surveyor(surveyor),
        weight_copies={SURVEYOR_COPY: surveyor},
    ).run(options)
