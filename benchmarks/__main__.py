"""`python -m benchmarks [PART...]` measures speed and memory."""

import importlib
import os
import platform
import re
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
def main(parts: tuple[str, ...], speech: str | None) -> None:
    """Run the named parts, or all but drift."""
    for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
        os.environ[name] = "1"  # before NumPy loads
    from benchmarks.input_audio import make_reverberant_minute
    from kpfcp_core.native import LANES

    cpuinfo = Path("/proc/cpuinfo")
    model = re.search(r"model name\s*: (.*)", cpuinfo.read_text()) if cpuinfo.exists() else None
    cpu = model[1] if model else platform.machine()
    click.echo(f"{cpu}, {os.cpu_count()} cores, {', '.join(LANES)}")
    audio = make_reverberant_minute(speech)
    for part in parts or [name for name in _MODULE_BY_PART if name != "drift"]:
        importlib.import_module(f"benchmarks.{_MODULE_BY_PART[part]}").run(audio)


if __name__ == "__main__":
    main()
