"""The command `kpfcp` has a subcommand for each module here, which names it `command`.

`options/` holds what they share. A subcommand imports its job only when it runs, so `--help` is
quick.
"""

import importlib
import os
import pkgutil
import signal
import sys
from typing import Any

import click

from kpfcp_core.errors import InputError
from kpfcp_core.launcher import check_not_hidden
from pipelines.cli.options.job import ResumableCommand
from pipelines.job_options import JobError

check_not_hidden("schemas")
check_not_hidden("transforms")


class _Commands(click.Group):
    """Turns errors and signals into one line and an exit status."""

    def invoke(self, ctx: click.Context) -> Any:
        signal.signal(signal.SIGTERM, signal.default_int_handler)
        signal.signal(signal.SIGINT, signal.default_int_handler)
        try:
            ctx.exit(super().invoke(ctx) or 0)
        except KeyboardInterrupt:
            click.echo(f"Interrupted.{_format_resume_hint(ctx)}", err=True)
            ctx.exit(130)
        except InputError as error:
            click.echo(f"Error: {error}", err=True)
            ctx.exit(2)
        except (click.exceptions.Exit, click.ClickException):
            raise
        except Exception as error:
            from transforms.storage import StorageError

            if not isinstance(error, JobError | StorageError | OSError):
                raise
            click.echo(f"Error: {error}", err=True)
            ctx.exit(1)


def _format_resume_hint(ctx: click.Context) -> str:
    command = main.commands.get(ctx.invoked_subcommand or "")
    if not isinstance(command, ResumableCommand):
        return ""
    without = ", without --overwrite," if "--overwrite" in sys.argv else ""
    return f" Run the same command again{without} to go on from what is finished."


def _find_commands() -> list[click.Command]:
    names = (module.name for module in pkgutil.iter_modules(__path__) if not module.ispkg)
    return [importlib.import_module(f"{__name__}.{name}").command for name in names]


@click.group(
    cls=_Commands,
    commands=_find_commands(),
    context_settings={"help_option_names": ["-h", "--help"], "show_default": True},
)
@click.version_option(package_name="kpfcp")
def main() -> None:
    """Take reverberation out of speech, from one file to a corpus on a cluster.

    Any path may be an fsspec URL. Exit status: 0 done; 1 some inputs failed, or the job did;
    2 wrong usage; 130 interrupted.
    """
    for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"):
        os.environ.setdefault(name, "1")
