"""Prints the tables of scores in the terminal."""

import textwrap

import click
from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from kpfcp_core.methods.registry import INPUT_METHOD
from pipelines.planning.summary import escape_for_terminal
from pipelines.report.scores import ScoreTable
from transforms.storage.dataset import Dataset

_HEADING_WIDTH = 7
_UNLIMITED_WIDTH = 10_000


def print_scores(url: str) -> None:
    if scores := ScoreTable.read(Dataset(url)):
        print_table(scores)


def print_table(scores: ScoreTable) -> None:
    table = _make_table()
    for heading in ("T60", "method"):
        table.add_column(heading, no_wrap=True)
    for column in scores.columns.values():
        table.add_column(column.label, justify="right", no_wrap=True)
    for t60_s in scores.conditions:
        label = "all" if t60_s is None else f"{t60_s:g} s"
        for index, method in enumerate(scores.methods):
            cells = [_format_cell(scores, metric, method, t60_s) for metric in scores.values]
            table.add_row("" if index else label, Text(escape_for_terminal(method)), *cells)
        table.add_section()
    counts = {x.count if (x := scores.average(name, INPUT_METHOD)) else 0 for name in scores.values}
    scored = f"{min(counts)}" if len(counts) == 1 else f"{min(counts)} to {max(counts)}"
    _print_whole(table)
    click.echo(f"Means, and gains over observed, on {scored} of {len(scores)} utterances.")


def print_rows(rows: list[list[str]]) -> None:
    """Print a table that has its headings in the first row, and names in the first column."""
    table = _make_table()
    for index, heading in enumerate(rows[0]):
        lines = textwrap.fill(heading, _HEADING_WIDTH, break_long_words=False)
        table.add_column(Text(lines), justify="right" if index else "left", no_wrap=True)
    for row in rows[1:]:
        table.add_row(*(Text(escape_for_terminal(cell)) for cell in row))
    _print_whole(table)


def _make_table() -> Table:
    return Table(box=box.SIMPLE_HEAD, pad_edge=False, collapse_padding=True)


def _print_whole(table: Table) -> None:
    """Print a table at its full width, since cutting it could make two methods' names the same."""
    Console(width=_UNLIMITED_WIDTH).print(table)


def _format_cell(scores: ScoreTable, metric: str, method: str, t60_s: float | None) -> str:
    mean, gain = (scores.average(metric, method, t60_s, gain=x) for x in (False, True))
    if mean is None or gain is None:
        return "-"
    digits = scores.columns[metric].digits
    change = "" if method == INPUT_METHOD else f"{gain.value:+.{digits}f}"
    return f"{mean.value:.{digits}f} {change:>6}"
