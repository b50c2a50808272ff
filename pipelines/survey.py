"""`kpfcp survey`: recordings -> a table of what each is like."""

from __future__ import annotations

from kpfcp_core.acoustics.estimates import surveyor_digest
from pipelines.launch import Launch
from pipelines.running.job import Job
from pipelines.running.reading import read_inputs
from pipelines.running.summary import Summary
from schemas.measures import SURVEY
from transforms.steps.assess import Survey
from transforms.steps.load import Load


def survey(inputs: list[str], launch: Launch, channel: int | None) -> Summary | None:
    return Job(
        "survey",
        read_inputs(inputs, launch),
        Load(channel, may_stream=True),
        (Survey(),),
        {"survey": SURVEY},
        {"channel": channel},
        surveyor_digest(),
    ).run(launch)
