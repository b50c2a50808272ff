"""Keeps Beam and Arrow from importing optional packages that a local job does not need.

Where the extras `gcp` and `s3`, and pandas, are installed, they take half of a job's start. They
are hidden only for a moment, so our own code and a user's can still import them.
"""

import contextlib
import importlib
import importlib.abc
import sys
from collections.abc import Iterable, Iterator

import pyarrow as pa

BEAMS_EXTRAS = (
    "apache_beam.io.gcp.bigquery",
    "apitools",
    "azure",
    "boto3",
    "google.auth",
    "google.cloud",
    "pandas",
)


def import_beam_without_extras() -> None:
    with _hide(*BEAMS_EXTRAS):
        importlib.import_module("pipelines.executors.beam_internals")


def keep_arrow_from_pandas(schemas: Iterable[pa.Schema]) -> None:
    """Have Arrow look for pandas in vain. It looks again only if it is asked to convert to it.

    Arrow does need pandas for a column of nanoseconds, so with one in `schemas`, this does nothing.
    """
    if not any("[ns" in str(column.type) for schema in schemas for column in schema):
        with _hide("pandas"):
            pa.array([0], pa.int8())


@contextlib.contextmanager
def _hide(*names: str) -> Iterator[None]:
    """Within this context, those of the modules that are not loaded seem not to be installed."""

    class Refuser(importlib.abc.MetaPathFinder):
        def find_spec(self, name: str, path: object, target: object = None) -> None:
            if name in names:
                raise ModuleNotFoundError(f"No module named {name!r}", name=name)

    sys.meta_path.insert(0, refuser := Refuser())
    try:
        yield
    finally:
        sys.meta_path.remove(refuser)
