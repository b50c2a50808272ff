"""`python -m benchmarks [PART...]` measures speed and memory."""

import importlib
import os
from pathlib import Path

import click

_MODULE_BY_PART = {
    "speed": "method_speed",
    "networks": "network_speed",
    "arrays": "microphone_array_speed",
    "command": "command_overhead",
    "scale": "large_jobs",
    "planning": "planning_cost",
    "cluster": "dask_worker_memory",
    "memory": "long_recording_memory",
    "training": "training_speed",
    "segment-memory": "segment_memory",
    "survey": "survey_speed",
    "drift": "kpfcp_drift",
}


@click.command()
@click.argument("parts", nargs=-1, type=click.Choice(list(_MODULE_BY_PART)))
@click.option("--speech", help="A folder of clean speech.  [default: the bundled clips]")
@click.option(
    "--scale",
    type=click.FloatRange(0.02, 50),
    default=1.0,
    help="Multiplies the audio on which the page's commands are timed.",
)
@click.option(
    "--page",
    type=click.Path(dir_okay=False, path_type=Path),
    help="Write the page here.  [default: docs/performance.md, and its figures in the README]",
)
def main(parts: tuple[str, ...], speech: str | None, scale: float, page: Path | None) -> None:
    """Print the tables of the named parts. With none, write docs/performance.md."""
    for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
        os.environ[name] = "1"  # before NumPy loads
    from benchmarks.input_audio import make_reverberant_minute
    from benchmarks.measure import describe_machine

    click.echo(describe_machine())
    audio = make_reverberant_minute(speech)
    for part in parts:
        importlib.import_module(f"benchmarks.{_MODULE_BY_PART[part]}").run(audio)
    if not parts:
        from benchmarks.page import PAGE, write_page

        write_page(audio, scale, page or PAGE)


if __name__ == "__main__":
    main()
