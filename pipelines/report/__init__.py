"""`kpfcp report` prints a dataset's main figures, and writes its `report.html`."""

import click

from transforms import storage
from transforms.output.ownership import REPORT_FILE
from transforms.storage.dataset import Dataset


def report(url: str) -> None:
    from pipelines.report.headline import print_figures
    from pipelines.report.measures import Measures
    from pipelines.report.page import render
    from pipelines.report.scores import ScoreTable
    from pipelines.report.terminal import print_table
    from pipelines.report.word_errors import WordCounts

    dataset = Dataset(storage.normalise(url))
    scores, measures = ScoreTable.read(dataset), Measures.read(dataset)
    word_counts = WordCounts.read(dataset)
    target = f"{dataset.url}/{REPORT_FILE}"
    dataset.write(target, render(dataset, scores, measures, word_counts).encode())
    if scores:
        print_table(scores)
    print_figures(dataset.require_run(), measures, word_counts)
    click.echo(f"Report: {target}")
