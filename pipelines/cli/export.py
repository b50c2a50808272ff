"""Declares the command `kpfcp export`."""

import click

from pipelines.cli import options
from pipelines.cli.options import job
from pipelines.job_options import FORMATS, WRITTEN_LAYOUTS


@click.command("export")
@click.argument("dataset")
@options.output("The folder for the files.")
@click.option("--format", "container", type=click.Choice(FORMATS[1:]), default=FORMATS[1])
@click.option("--layout", type=click.Choice(WRITTEN_LAYOUTS), help="Also write its manifests.")
@click.option("--method", help="Export only this method.  [default: all, a folder each if several]")
@click.option(
    "--where",
    metavar="SQL",
    help="Export only the rows for which this holds. It may name any column of the dataset.",
)
@options.flag("--references", "Export the references instead.")
@options.flag("--overwrite", "Replace files that differ, and remove stale exported files.")
@job.workers
def command(
    dataset: str,
    output: str,
    container: str,
    layout: str | None,
    method: str | None,
    where: str | None,
    references: bool,
    overwrite: bool,
    workers: int | None,
) -> None:
    """Turn a dataset's audio into files, or into a corpus with its transcripts."""
    from pipelines.jobs.export import export
    from transforms.utterance import escape_undecodable

    count = export(
        dataset,
        output,
        container,
        method,
        references=references,
        overwrite=overwrite,
        layout=layout,
        where=where,
        workers=workers,
    )
    what = f"Utterances written, for {layout}," if layout else "Files written"
    click.echo(f"{what} to {escape_undecodable(output)}: {count}")
