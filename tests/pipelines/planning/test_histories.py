"""In any history of edits, runs, kills and exports, originals are safe and no row is lost."""

import contextlib

import pytest
from hypothesis import HealthCheck, Phase, seed, settings
from hypothesis.stateful import run_state_machine_as_test

from tests.pipelines.planning.histories import History, Killed, Segment, inject_fault
from transforms import storage
from transforms.steps.method_set import MethodSet
from transforms.storage.dataset import Dataset

PLANNING = "pipelines.planning"


@pytest.fixture(autouse=True)
def skip_weights_and_fsync(monkeypatch):
    """Hundreds of jobs need neither to read the weights each, nor to wait for the disk."""
    method_set = MethodSet.configure(("observed",))
    monkeypatch.setattr(MethodSet, "configure", lambda *_, **__: method_set)
    monkeypatch.setattr("os.fsync", lambda _: None)


def explore(examples, **kind):
    options = settings(
        max_examples=examples,
        stateful_step_count=25,
        phases=[Phase.generate],
        suppress_health_check=list(HealthCheck),
        report_multiple_bugs=False,
    )
    run_state_machine_as_test(seed(0)(type("History", (History,), kind)), settings=options)


@pytest.mark.parametrize("examples", [6, pytest.param(25, marks=pytest.mark.slow)])
@pytest.mark.parametrize(
    ("container", "source"),
    [("parquet", "no ids"), ("parquet", "folder"), ("wav", "ids"), ("same", "folder")],
)
def test_no_history_harms_an_original_or_loses_or_doubles_a_row(container, source, examples):
    explore(examples, container=container, source=source)


def test_it_finds_a_planner_that_removes_rows_before_they_are_replaced(monkeypatch):
    reopen = Dataset.reopen

    def remove_rows_first(dataset, shard, settled):
        reopen(dataset, shard, settled)
        storage.remove(dataset.get_table_url("audio", shard))

    monkeypatch.setattr(Dataset, "reopen", remove_rows_first)
    with pytest.raises((AssertionError, FileNotFoundError), match="lost"):
        explore(60)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("safeguard", "result", "container", "source", "finding"),
    [
        (f"{PLANNING}.match_inputs.pair_rows", {}, "parquet", "no ids", "doubled"),
        (f"{PLANNING}.match_inputs._is_same_input", True, "parquet", "ids", "lost"),
        (
            f"{PLANNING}.deleted_outputs.JobOutputs.find_deleted_ids",
            set(),
            "wav",
            "ids",
            "no output|no trace",
        ),
        (f"{PLANNING}.existing_shards.prune_shard", None, "parquet", "folder", "not pruned"),
        ("pipelines.planning.job_urls.JobUrls.add", None, "same", "folder", "original"),
    ],
    ids=["edits", "second manifest", "deleted output", "prune", "links"],
)
def test_it_finds_the_fault_when_a_safeguard_is_taken_out(
    monkeypatch, safeguard, result, container, source, finding
):
    monkeypatch.setattr(safeguard, lambda *_, **__: result)
    with pytest.raises(AssertionError, match=finding):
        explore(100, container=container, source=source)


@pytest.mark.slow
@pytest.mark.parametrize("prune", [False, True])
@pytest.mark.parametrize(
    ("container", "error"), [("parquet", Killed()), ("wav", OSError(5, "I/O error"))]
)
def test_a_break_at_every_call_of_one_run(container, error, prune):
    """The source also goes away after the break, so whatever was lost could not be made again.

    The pruned row is named again, so a marker that still vouched for it would show.
    """
    for number in range(300):
        history = type("History", (History,), {"container": container})()
        history.nothing_is_lost_or_doubled()
        if prune:
            del history.listed["a1"]
        else:
            history.add_or_change("a")
            history.spoil("b")
            history.add_or_change("c")
            history.listed["c0"] = Segment()
        with (
            inject_fault(number, error) as broken,
            contextlib.suppress(Killed, storage.StorageError),
        ):
            history.job(prune=prune)
        history.nothing_is_lost_or_doubled()
        history.listed["a1"] = Segment()
        for _ in [None] if prune else ["away", "back"]:
            for name in "" if prune else "ac":
                history.move_away_or_back(name)
            history.run(retry_failed=False, prune=False)
            history.nothing_is_lost_or_doubled()
        history.teardown()
        if not broken:
            break
    assert 30 < number < 299


@pytest.mark.parametrize("then", ["back", "pruned"])
def test_audio_that_lost_its_row_and_then_its_source_is_still_known_as_ours(then):
    history = type("History", (History,), {"container": "wav"})()
    for table in history.out.glob("index/*"):
        table.unlink()
    history.move_away_or_back("b")
    assert history.job().failed == 1
    if then == "back":
        history.move_away_or_back("b")
    else:
        del history.listed["b0"]
    history.run(retry_failed=False, prune=True)
    assert (history.out / "audio/b0.wav").exists() == (then == "back")
    history.teardown()
