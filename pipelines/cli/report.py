"""Declares the command `kpfcp report`."""

import click


@click.command("report")
@click.argument("dataset", metavar="OUT")
def command(dataset: str) -> None:
    """Write OUT/report.html, one page that works offline."""
    from pipelines.report import report

    report(dataset)
