"""An engine is one class and one entry in the registry."""

import subprocess
import sys

import pytest
from click.testing import CliRunner

from pipelines.cli import main
from pipelines.executors.executor import Executor, WorkerDiedError
from pipelines.executors.local import balance_shards
from pipelines.executors.registry import ENGINES, Engine, choose_executor
from pipelines.job_options import JobOptions
from tests.support import ONE_FILE_SHARDS, read_audio_bytes, run_cli_without_beam


class ToyExecutor(Executor):
    """Runs `--parallelism` shards in this process, and then says that its worker died."""

    def run(self, chain, shards, poll):
        for shard in list(shards)[: int(self.get_flag("parallelism"))]:
            chain.run(shard)
        raise WorkerDiedError("the toy broke")


@pytest.fixture
def run_toy(monkeypatch, tmp_path, corpus):
    monkeypatch.setitem(ENGINES, "ToyRunner", Engine(f"{__name__}:ToyExecutor"))
    monkeypatch.setattr("signal.signal", lambda *_: None)
    command = ["dereverb", corpus, "-o", tmp_path / "toy", "--method", "observed", *ONE_FILE_SHARDS]
    return lambda *flags: CliRunner().invoke(main, [*map(str, command), "--", *flags]).output


def test_a_registered_engine_runs_a_job_and_is_retried(run_toy, tmp_path, corpus):
    assert "12 done" in run_toy("--runner=ToyRunner", "--parallelism=1")
    run_cli_without_beam("dereverb", corpus, "-o", tmp_path / "plain", "--method", "observed")
    assert read_audio_bytes(tmp_path / "toy") == read_audio_bytes(tmp_path / "plain")


def test_retries_end_when_they_finish_no_shard(run_toy):
    assert "workers keep dying (the toy broke)" in run_toy("--runner=toy", "--parallelism=0")


def test_a_misspelt_engine_is_suggested(run_toy):
    assert "did you mean ToyRunner?" in run_toy("--runner=ToyRuner")


@pytest.mark.parametrize(
    ("runner", "engine"),
    [
        ("direct", "Local"),
        ("apache_beam.runners.portability.fn_api_runner.FnApiRunner", "Local"),
        ("DataflowRunner", "Dataflow"),
        ("DaskRunner", "Dask"),
        ("SparkRunner", "Portable"),
    ],
)
def test_a_runners_name_chooses_its_engine(runner, engine):
    if engine in ("Dask", "Dataflow"):
        pytest.importorskip(ENGINES[runner].package)
    executor = choose_executor(JobOptions("out", beam_args=("--runner", runner)))
    assert type(executor).__name__ == f"{engine}Executor"


def test_the_command_does_not_import_beam_for_a_local_job():
    code = (
        "import sys, pipelines.job as job; job.choose_executor(job.JobOptions('out'));"
        "sys.exit('apache_beam' in sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


def test_balancing_evens_out_mixed_lengths():
    costs = {"long": 100.0} | {f"short{i}": 10.0 for i in range(10)}
    queues = balance_shards(costs, 2)
    assert sorted(queues[0] + queues[1]) == sorted(costs)
    assert [sum(map(costs.get, queue)) for queue in queues] == [100, 100]
