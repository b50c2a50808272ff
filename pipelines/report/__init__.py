"""`kpfcp report`: a dataset's table in the terminal, and its page."""

from __future__ import annotations

import click

from pipelines.running.output import REPORT_FILE
from transforms import storage
from transforms.storage.dataset import Dataset


def report(url: str) -> None:
    from pipelines.report.headline import headline
    from pipelines.report.measures import Corpus
    from pipelines.report.page import render
    from pipelines.report.scores import Scores
    from pipelines.report.terminal import print_table

    dataset = Dataset(storage.normalise(url))
    scores, corpus = Scores.read(dataset), Corpus.read(dataset)
    dataset.write(
        target := f"{dataset.url}/{REPORT_FILE}", render(dataset, scores, corpus).encode()
    )
    if scores:
        print_table(scores)
    if corpus:
        click.echo("\n".join(headline(corpus)))
    click.echo(f"Report: {target}")
