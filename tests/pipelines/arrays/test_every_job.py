"""Plans and works every job, so that a step that cannot be stored in a plan fails here."""

import shutil
from pathlib import Path

import numpy as np
import pytest
import soundfile as sf

from kpfcp_core.settings import RangeOrList
from pipelines.cli import main
from pipelines.cli.options.job import JobCommand
from pipelines.jobs import demo, reproduce
from schemas.measures import MEASURE_TABLES
from schemas.tables import TABLES
from tests.onnx_models import write_gain_model
from tests.support import CLIPS, RATE, ROOT, read_rows, run_cli_without_beam, simulate_room

JOBS = [
    "dereverb in --weights mine.safetensors --keep-room 0.1 --sample-rate 8000",
    "dereverb list.csv --methods kpfcp:3,fcp+max_attenuation=6 --format flac --k1 4",
    "dereverb in --method observed --mono --loudness -20 --format wav",
    "dereverb in --method observed --format same",
    "simulate in --rirs rooms --noise noises --snr 10,inf --keep-rirs --seed 3",
    "segment in --seconds 0.5:2",
    pytest.param("dereverb in --method wpe --array --score", marks=pytest.mark.slow),
    pytest.param("dereverb in --method onnx:mine.onnx", marks=pytest.mark.slow),
    pytest.param("dereverb in --method fcp --estimator onnx:mine.onnx", marks=pytest.mark.slow),
    pytest.param("survey list.csv", marks=pytest.mark.slow),
    pytest.param("evaluate in --methods gtcrn --t60 0.3 --segmental", marks=pytest.mark.slow),
    pytest.param("evaluate in --methods gtcrn --references in", marks=pytest.mark.slow),
    pytest.param("reproduce in", marks=pytest.mark.slow),
]
TIMINGS = ("network_s", "filter_s")


def test_the_list_has_every_job():
    listed = {(job if isinstance(job, str) else job.values[0]).split()[0] for job in JOBS}
    jobs = {name for name, command in main.commands.items() if isinstance(command, JobCommand)}
    assert listed == jobs - {"demo"}  # which has a test of its own


def read_results(out):
    tables = [x for x in (*TABLES, *MEASURE_TABLES) if list(out.glob(f"{x}/*.parquet"))]
    rows = {x: [row | dict.fromkeys(TIMINGS) for row in read_rows(out, x)] for x in tables}
    files = [path for path in out.glob("audio/**/*.*") if path.suffix != ".parquet"]
    return rows, {path.relative_to(out): path.read_bytes() for path in files}


@pytest.fixture(autouse=True)
def small_experiments(monkeypatch):
    for name, value in {"_PASSAGE_S": 3, "_T60_S": RangeOrList.listed(0.3)}.items():
        monkeypatch.setattr(reproduce, name, value)
    for name in ("_BASELINES", "PAPER_METHODS"):
        monkeypatch.setattr(reproduce, name, ())
    monkeypatch.setattr(reproduce, "measure_cost", lambda _: None)
    monkeypatch.setattr("pipelines.report.report", lambda _: None)


@pytest.mark.slow
def test_the_demo_is_planned_and_worked(tmp_path, monkeypatch):
    (tmp_path / "clips").mkdir()
    sf.write(tmp_path / "clips/a.flac", sf.read(CLIPS / "stairs.flac")[0][:RATE], RATE)
    monkeypatch.setattr(demo, "_CLIPS", tmp_path / "clips")
    assert "1 to do" in run_cli_without_beam("demo", "-o", tmp_path / "out", "--plan-only")
    assert "1 done" in run_cli_without_beam("work", tmp_path / "out")


@pytest.mark.parametrize("job", JOBS)
def test_a_task_in_another_folder_writes_what_the_plain_command_does(job, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    speech = sf.read(CLIPS / "stairs.flac")[0][: 3 * RATE // 2]
    recordings = {
        "in": np.stack([speech, np.roll(speech, 3)], 1),
        "rooms": simulate_room(0.5).full / 2,
        "noises": np.random.default_rng(0).normal(0, 0.1, RATE),
    }
    for folder, audio in recordings.items():
        Path(folder).mkdir()
        sf.write(f"{folder}/a.wav", audio, RATE)
    Path("list.csv").write_text("path,method,age\nin/a.wav,by hand,41\n")
    shutil.copy(ROOT / "tests/stored/v2/weights.safetensors", "mine.safetensors")
    if "onnx" in job:
        write_gain_model(Path("mine.onnx"), external=True)
    run_cli_without_beam(*job.split(), "-o", "plain")

    run_cli_without_beam(*job.split(), "-o", "planned", "--plan-only")
    assert not any(read_results(tmp_path / "planned")[0].values())
    for path in [*Path().glob("mine.*"), Path("list.csv")]:
        path.unlink()
    Path("in/later.wav").write_text("The task must not list the inputs again.")
    moved = Path("planned").rename(tmp_path / "moved")
    monkeypatch.chdir("rooms")
    run_cli_without_beam("work", "../moved")
    assert " 0 failed, 0 left" in run_cli_without_beam("status", moved)
    assert read_results(moved) == read_results(tmp_path / "plain")
