"""Prints the table of mean scores in the terminal."""

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from kpfcp_core.methods.registry import INPUT_METHOD
from pipelines.report.scores import ScoreTable
from transforms.storage.dataset import Dataset


def print_scores(url: str) -> None:
    if scores := ScoreTable.read(Dataset(url)):
        print_table(scores)


def print_table(scores: ScoreTable) -> None:
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False, collapse_padding=True)
    for heading in ("T60", "method"):
        table.add_column(heading, no_wrap=True)
    for column in scores.columns.values():
        table.add_column(column.label, justify="right", no_wrap=True)
    for t60_s in scores.conditions:
        label = "all" if t60_s is None else f"{t60_s:g} s"
        for index, method in enumerate(scores.methods):
            cells = [_format_cell(scores, metric, method, t60_s) for metric in scores.values]
            table.add_row("" if index else label, Text(method), *cells)
        table.add_section()
    counts = {x.count if (x := scores.average(name, INPUT_METHOD)) else 0 for name in scores.values}
    scored = f"{min(counts)}" if len(counts) == 1 else f"{min(counts)} to {max(counts)}"
    console = Console()
    console.width = max(console.width, 80)
    console.print(table)
    console.print(
        f"Means, and gains over observed, on {scored} of {len(scores)} utterances.", highlight=False
    )


def _format_cell(scores: ScoreTable, metric: str, method: str, t60_s: float | None) -> str:
    mean, gain = (scores.average(metric, method, t60_s, gain=x) for x in (False, True))
    if mean is None or gain is None:
        return "-"
    digits = scores.columns[metric].digits
    change = "" if method == INPUT_METHOD else f"{gain.value:+.{digits}f}"
    return f"{mean.value:.{digits}f} {change:>6}"
