"""Selects a table's scorers. `_run.json` records them, and a resumed dataset keeps them."""

from typing import NamedTuple

import click

from kpfcp_core import extras
from kpfcp_core.errors import InputError
from kpfcp_core.metrics import SCORERS, find_table_scorers
from kpfcp_core.metrics.room import ROOM, make_room_scorer
from kpfcp_core.metrics.scorer import Scorers
from kpfcp_core.metrics.user_scorer import declare_user_scorer
from pipelines.job_options import JobOptions
from pipelines.planning import output_folder
from pipelines.planning.scan import read_resumed_run
from pipelines.planning.weight_copies import choose_surveyor
from schemas.run import Run
from transforms.storage.dataset import Dataset

_ORIGINAL_SCORERS = {
    "scores": ["pesq", "fwsnr", "stoi", "si_sdr"],
    "survey": ["room", "loudness", "clipping", "bandwidth"],
    "quality": ["room", "loudness", "clipping", "bandwidth", "srmr", "dnsmos", "speech_lost"],
}
"""A dataset that records no scorers has these. Every table has their columns, if only as nulls."""


class ScorerSelection(NamedTuple):
    """The scorers to run, those that the table has columns for, and what `_run.json` records."""

    scorers: Scorers
    declared: Scorers
    record: dict[str, list[str]]


def select_scorers(table: str, options: JobOptions) -> ScorerSelection:
    """Choose every installed scorer that suits the table, or those that the dataset began with."""
    names = list(find_table_scorers(table))
    dataset, record = Dataset(output_folder.get_output_url(options)), {table: names}
    if earlier := read_resumed_run(options):
        available, names = names, _get_recorded(earlier, table)
        record = {table: names} if table in earlier.settings.get("scorers", {}) else {}
        for name in names:
            if name not in SCORERS:
                raise InputError(f"{dataset.url} was begun with the scorer {name}: upgrade kpfcp")
            for package in extras.list_packages(SCORERS[name].extra):
                extras.require_package(package, f"to resume {dataset.url}, its scorer {name}")
        if (new := [x for x in available if x not in names]) and dataset.list_tables(table):
            advice = "To add that, choose another folder or use --overwrite."
            click.echo(f"{dataset.url} was begun without {', '.join(new)}. {advice}", err=True)
    return ScorerSelection(_look_up(names), _look_up(names + _ORIGINAL_SCORERS[table]), record)


def select_surveyor(scorers: Scorers, options: JobOptions) -> tuple[Scorers, bytes]:
    """Give the scorers the surveyor that the dataset began with, and return its file too."""
    surveyor = choose_surveyor(
        Dataset(output_folder.get_output_url(options)), read_resumed_run(options)
    )
    room = make_room_scorer(surveyor)
    return {name: room if x is ROOM else x for name, x in scorers.items()}, surveyor


def get_declared_scorers(run: Run, table: str) -> Scorers:
    """Return the scorers that a dataset's table has columns for, as far as they are known here."""
    own = run.settings.get("score", {}).get("user_scorers", {}) if table == "quality" else {}
    users = {name: declare_user_scorer(entry["columns"]) for name, entry in own.items()}
    return _look_up(_get_recorded(run, table) + _ORIGINAL_SCORERS[table]) | users


def _get_recorded(run: Run, table: str) -> list[str]:
    had_dnsmos = run.settings.get("score", {}).get("dnsmos")
    original = [name for name in _ORIGINAL_SCORERS[table] if name != "dnsmos" or had_dnsmos]
    return run.settings.get("scorers", {}).get(table, original)


def _look_up(names: list[str]) -> Scorers:
    return {name: scorer for name, scorer in SCORERS.items() if name in names}
