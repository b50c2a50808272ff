"""`kpfcp report`: a dataset's table in the terminal, and its page."""

from __future__ import annotations

import click

from pipelines.running.output import REPORT_FILE
from transforms import storage
from transforms.storage.dataset import Dataset


def report(url: str) -> None:
    from pipelines.report.page import render
    from pipelines.report.scores import Scores
    from pipelines.report.terminal import print_table

    dataset = Dataset(storage.normalise(url))
    scores = Scores.read(dataset)
    dataset.write(target := f"{dataset.url}/{REPORT_FILE}", render(dataset, scores).encode())
    if scores:
        print_table(scores)
    click.echo(f"Report: {target}")
