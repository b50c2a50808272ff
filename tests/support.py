"""The tests share these helpers, which make signals, run the command and read datasets."""

import contextlib
import functools
import io
import json
import os
import re
import socket
import subprocess
import sys
import tarfile
import time
import tomllib
from pathlib import Path
from unittest import mock

import numpy as np
import psutil
import pyarrow.dataset as ds
import soundfile as sf
from click.testing import CliRunner

from kpfcp_core.acoustics.mixing import mix
from kpfcp_core.acoustics.rooms import Room, simulate_response
from kpfcp_core.metrics import SCORERS
from kpfcp_core.metrics.meter_set import MeterSet
from kpfcp_core.weights.container import unpack
from pipelines.cli import main

RATE = 16_000
ROOT = Path(__file__).parents[1]
CLIPS = ROOT / "pipelines" / "demo_clips"
COMMAND = [sys.executable, "-P", "-m", "pipelines"]
ONE_FILE_SHARDS = ["--shard-minutes", 0.02]
"""These options put each file of the `corpus` fixture in a shard of its own."""
TINY_RECIPE = ["--rooms", 1, "--batch", 1, "--segment-seconds", 0.5]
"""These options make `train` do as little work as it can."""
DATAFLOW = [
    "--runner=DataflowRunner",
    "--dry_run=true",
    "--no_auth",
    "--project=my-project",
    "--region=us-central1",
    "--temp_location=gs://bucket/tmp",
]
"""These options build a Dataflow job offline, without submitting it."""


@functools.cache
def simulate_room(t60_s):
    return simulate_response(Room((8, 7, 3.5), (4, 3.5, 1.5), (5.1, 4.2, 1.6), t60_s))


def reverberate(clean, t60_s=0.5, snr_db=25):
    noise = np.random.default_rng(0).standard_normal(len(clean), np.float32)
    return mix(clean, simulate_room(t60_s), noise, snr_db)


def measure_error_db(actual, expected):
    return 20 * np.log10(np.linalg.norm(actual - expected) / np.linalg.norm(expected) + 1e-30)


def make_meters(rate=RATE, **others):
    """Make the survey's meters, and those of the scorers that are named, as in `srmr=True`."""
    return MeterSet({k: v for k, v in SCORERS.items() if v.in_survey or others.get(k)}, rate)


def measure_blind_scores(audio, rate=RATE, **others):
    return make_meters(rate, **others).measure([audio]).read().values


def run_cli(*arguments, status=0, **options):
    """Run the real command, and return what it printed."""
    process = subprocess.run(
        [*COMMAND, *map(str, arguments)], capture_output=True, text=True, timeout=180, **options
    )
    assert process.returncode == status, process.stdout + process.stderr
    assert "Traceback" not in process.stderr
    return process.stdout + process.stderr


def start_cli(*arguments, **options):
    return subprocess.Popen(
        [*COMMAND, *map(str, arguments)],
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        **options,
    )


def _run_shards_here(runner, chain, plan):
    for shard in plan.pending:
        chain.run(shard)


def without_beam():
    """Return a context in which jobs run their shards in this process, with no runner."""
    return mock.patch("pipelines.job.supervise", _run_shards_here)


def run_cli_without_beam(*arguments, status=0):
    """Run the command in this process, which is seconds faster than with a runner."""
    with without_beam(), mock.patch("signal.signal"):
        result = CliRunner().invoke(main, list(map(str, arguments)), catch_exceptions=False)
    assert result.exit_code == status, result.output
    return result.output


def read_rows(dataset, table="audio"):
    table_rows = ds.dataset(Path(dataset) / table).to_table().to_pylist()
    return sorted(table_rows, key=lambda row: (row["id"], row.get("method", "")))


def read_rows_by_id(dataset, table="audio"):
    table_rows = read_rows(dataset, table)
    assert len({row["id"] for row in table_rows}) == len(table_rows), "an id appears twice"
    return {row["id"]: row for row in table_rows}


def read_audio_bytes(dataset):
    return {name: row["audio"]["bytes"] for name, row in read_rows_by_id(dataset).items()}


def decode_cell(cell):
    return sf.read(io.BytesIO(cell["bytes"]), dtype="float32")[0]


def read_run_file(dataset):
    return json.loads((Path(dataset) / "_run.json").read_text())


def read_checkpoint(folder):
    """Return the tensors and the metadata of a training run's checkpoint."""
    return unpack("checkpoint", (Path(folder) / "checkpoint.safetensors").read_bytes())


def find_code_blocks(page):
    """Return (language, code) for each example in a Markdown file."""
    return re.findall(r"^```(sh|python|sql)\n(.*?)^```", page.read_text(), re.S | re.M)


def read_staged_requirements(package):
    with tarfile.open(package) as archive:
        pyproject = next(x for x in archive if x.name.endswith("/pyproject.toml"))
        lines = tomllib.load(archive.extractfile(pyproject))["project"]["dependencies"]
    return {line.partition("==")[0] for line in lines}


def list_markers(dataset):
    return list(Path(dataset).glob("_work/done/*.json"))


def wait_for(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < deadline, "timed out"
        time.sleep(0.01)
    return result


def find_free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def is_listening(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


def filter_alive(processes):
    def is_running(process):
        with contextlib.suppress(psutil.NoSuchProcess):
            return process.status() != psutil.STATUS_ZOMBIE

    return [process for process in processes if is_running(process)]


def env_with_hook(folder, code):
    """Return an environment in which every Python process first runs `code`, to inject a fault."""
    folder = Path(folder) / "hook"
    folder.mkdir(exist_ok=True)
    (folder / "sitecustomize.py").write_text(code)
    return os.environ | {"PYTHONPATH": f"{folder}{os.pathsep}{ROOT}"}


def make_open_hook(name, action):
    """Return code for `env_with_hook` that runs `action` when a file of this name is opened."""
    return (
        "import os, sys, time\n"
        "def hook(event, arguments):\n"
        f"    if event == 'open' and str(arguments[0]).endswith({name!r}):\n"
        f"        {action}\n"
        "sys.addaudithook(hook)\n"
    )
