"""Finds the output folder that a job's options name."""

from kpfcp_core.errors import InputError
from pipelines.job_options import JobOptions
from transforms import storage

COST_FILE = "_work/cost.json"


def get_output_url(options: JobOptions) -> str:
    if not options.output:
        raise InputError("the output's name is empty")
    return storage.normalise(options.output)
