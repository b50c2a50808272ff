"""`python -m benchmarks [PART...]`: prints Markdown tables."""

from __future__ import annotations

import importlib
import os
import platform
import re
from pathlib import Path

import click

_PARTS = (
    "speed",
    "networks",
    "arrays",
    "command",
    "scale",
    "planning",
    "cluster",
    "memory",
    "training",
    "survey",
)


@click.command()
@click.argument("parts", nargs=-1, type=click.Choice([*_PARTS, "drift"]))
@click.option("--speech", help="A folder of clean speech.  [default: the bundled clips]")
def main(parts: tuple[str, ...], speech: str | None) -> None:
    """Run the named parts, or all but drift."""
    for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
        os.environ[name] = "1"  # before NumPy loads
    from benchmarks.material import reverberant_minute
    from kpfcp_core.native import LANES

    info = Path("/proc/cpuinfo")
    model = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    click.echo(
        f"{model[1] if model else platform.machine()}, {os.cpu_count()} cores, {', '.join(LANES)}"
    )
    audio = reverberant_minute(speech)
    for part in parts or _PARTS:
        importlib.import_module(f"benchmarks.{part}").run(audio)


if __name__ == "__main__":
    main()
