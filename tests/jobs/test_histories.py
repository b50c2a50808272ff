"""Any history of runs, kills, faults and changed sources: no finished row is lost or doubled."""

import contextlib
import shutil
import tempfile
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
import soundfile as sf
from hypothesis import HealthCheck, Phase, settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, invariant, rule, run_state_machine_as_test

from pipelines.dereverb import dereverb
from pipelines.launch import Launch, Model
from tests.support import RATE, by_id, decode, in_this_process
from transforms import storage
from transforms.steps.method_set import MethodSet
from transforms.storage import files, listing, requests
from transforms.storage.dataset import Dataset

NAMES = st.sampled_from("abcd")


@pytest.fixture(autouse=True)
def hurry(monkeypatch):
    """Hundreds of jobs need neither to read the weights each, nor to wait for the disk."""
    chosen = MethodSet.configure(("observed",))
    monkeypatch.setattr(MethodSet, "configure", lambda *_, **__: chosen)
    monkeypatch.setattr("os.fsync", lambda _: None)


class Killed(BaseException):
    """Like `kill -9`: every later call to storage dies too, so that nothing can tidy up."""


@contextlib.contextmanager
def breaking(number, error):
    """Make the storage call of this number raise. Yields a list that is empty if none did."""
    calls, broken = iter(range(10**6)), []

    def wrap(real):
        def wrapped(*arguments):
            if next(calls) == number or (broken and isinstance(error, Killed)):
                broken.append(arguments)
                raise error
            return real(*arguments)

        return wrapped

    stat = wrap(listing.os.stat)
    with (
        mock.patch.object(requests, "locate", wrap(requests.locate)),
        mock.patch.object(files, "_rename", wrap(files._rename)),
        mock.patch.object(listing, "os", mock.Mock(wraps=listing.os, stat=stat)),
        mock.patch("transforms.storage.copies.local", wrap(contextlib.nullcontext)),
    ):
        yield broken


class History(RuleBasedStateMachine):
    """Every version of a source holds a level of its own, so a row shows which it came from."""

    container, listed = "parquet", True

    def __init__(self):
        super().__init__()
        self.root = Path(tempfile.mkdtemp())
        self.out, self.folder = self.root / "out", self.root / "in"
        self.folder.mkdir()
        self.versions = {}  # by id: the levels that it has had
        self.readable = {}  # by id: the level that is in the folder now
        self.finished = {}  # by id: the level last seen in the dataset
        self.clock = 0
        for name in "kab":  # nothing touches `k`, so that the folder is never empty
            self.add_or_change(name)
        self.job()

    def teardown(self):
        shutil.rmtree(self.root)

    def job(self, retry_failed=False):
        source = self.folder
        if self.listed:
            source = self.root / "list.csv"
            source.write_text("id,path\n" + "".join(f"{x},in/{x}.wav\n" for x in self.versions))
        launch = Launch(str(self.out), retry_failed=retry_failed)
        with in_this_process():
            return dereverb([str(source)], launch, Model(), "observed", self.container, None, None)

    @rule(name=NAMES)
    def add_or_change(self, name):
        self.clock += 1
        sf.write(self.folder / f"{name}.wav", np.full(self.clock, self.clock, np.int16), RATE)
        self.versions.setdefault(name, []).append(self.clock)
        self.readable[name] = self.clock

    @rule(name=NAMES)
    def spoil(self, name):
        self.clock += 1
        (self.folder / f"{name}.wav").write_bytes(b"x" * self.clock)
        self.versions.setdefault(name, [])
        self.readable.pop(name, None)

    @rule(name=NAMES)
    def move_away_or_back(self, name):
        here, away = self.folder / f"{name}.wav", self.root / f"{name}.wav"
        if here.exists():
            here.rename(away)
            self.readable.pop(name, None)
        elif away.exists():
            away.rename(here)
            if here.read_bytes().startswith(b"RIFF"):
                self.readable[name] = self.versions[name][-1]

    @rule(retry_failed=st.booleans())
    def run(self, retry_failed):
        summary = self.job(retry_failed)
        levels = self.levels()
        assert self.readable.items() <= levels.items(), "a readable source has no current row"
        assert summary.done_now + summary.done_before + summary.failed == summary.inputs
        if self.listed:
            assert {*levels, *by_id(self.out, "failures")} == set(self.versions)

    @rule(number=st.integers(0, 45), error=st.sampled_from([Killed(), OSError(5, "I/O error")]))
    def run_and_break(self, number, error):
        with breaking(number, error), contextlib.suppress(Killed, storage.StorageError):
            self.job()

    def levels(self):
        if self.container == "parquet":
            audio = {name: decode(row["audio"]) for name, row in by_id(self.out).items()}
        else:
            found = by_id(self.out, "index")
            audio = {name: sf.read(self.out / row["path"])[0] for name, row in found.items()}
        return {name: round(samples[0] * 32768) for name, samples in audio.items()}

    @invariant()
    def nothing_is_lost_or_doubled(self):
        levels, failures = self.levels(), by_id(self.out, "failures")
        assert self.finished.keys() <= levels.keys(), "a finished row was lost"
        for name, level in levels.items():
            assert level in self.versions[name] and level >= self.finished.get(name, 0)
        assert not levels.keys() & failures.keys()
        assert not [row for row in failures.values() if "I/O error" in row["reason"]]
        self.finished = levels


def explore(examples, **kind):
    machine = type("History", (History,), kind)
    options = {"phases": [Phase.generate], "suppress_health_check": list(HealthCheck)}
    run_state_machine_as_test(
        machine, settings=settings(max_examples=examples, stateful_step_count=20, **options)
    )


@pytest.mark.parametrize("examples", [8, pytest.param(25, marks=pytest.mark.slow)])
@pytest.mark.parametrize(
    ("container", "listed"), [("parquet", True), ("parquet", False), ("wav", True)]
)
def test_no_history_loses_or_doubles_a_row(container, listed, examples):
    explore(examples, container=container, listed=listed)


def test_it_finds_a_planner_that_removes_rows_before_they_are_replaced(monkeypatch):
    reopen = Dataset.reopen

    def strike_first(dataset, shard, settled):
        reopen(dataset, shard, settled)
        storage.remove(dataset.table("audio", shard))

    monkeypatch.setattr(Dataset, "reopen", strike_first)
    with pytest.raises((AssertionError, FileNotFoundError), match="lost"):
        explore(8)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("container", "error"), [("parquet", Killed()), ("wav", OSError(5, "I/O error"))]
)
def test_a_break_at_every_call_of_one_run(container, error):
    """The source also goes away after the break, so whatever was lost could not be made again."""
    for number in range(200):
        history = type("History", (History,), {"container": container})()
        history.nothing_is_lost_or_doubled()
        history.add_or_change("a")
        history.spoil("b")
        history.add_or_change("c")
        with breaking(number, error) as broken, contextlib.suppress(Killed, storage.StorageError):
            history.job()
        history.nothing_is_lost_or_doubled()
        for _ in ("away", "back"):
            history.move_away_or_back("a")
            history.move_away_or_back("c")
            history.run(retry_failed=False)
            history.nothing_is_lost_or_doubled()
        history.teardown()
        if not broken:
            break
    assert 30 < number < 199
