"""Declares the command `kpfcp status`."""

import click


@click.command("status")
@click.argument("dataset", metavar="OUT")
def command(dataset: str) -> int:
    """Count the inputs that are done, failed and left.

    It writes nothing, so it may run beside the job. It exits with 0 only when nothing is left.
    """
    from pipelines.jobs.status import read_status
    from transforms import storage
    from transforms.storage.dataset import Dataset

    status = read_status(Dataset(storage.normalise(dataset)))
    click.echo(status)
    return 0 if status.is_finished else 1
