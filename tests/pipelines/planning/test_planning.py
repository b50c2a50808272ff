"""Tests shards' sizes, ids among many, the planner's memory, and `--dry-run`."""

import itertools
import json
import posixpath
import re
import shutil
import tracemalloc
from hashlib import sha256
from pathlib import Path

import numpy as np
import pytest
import soundfile as sf
from hypothesis import given
from hypothesis import strategies as st

from pipelines import progress
from pipelines.job_options import JobOptions
from pipelines.planning import InputTable, make_plan
from schemas.records import Item
from tests.support import RATE, read_rows_by_id, run_cli_without_beam
from transforms import storage
from transforms.audio.extensions import get_extension
from transforms.corpora.discovery.input_set import hash_json, id_from_path
from transforms.storage.dataset import Dataset
from transforms.storage.naming import to_collision_key


def plan_items(folder, items, *, as_files=False, dry_run=False):
    items, dataset = iter(items), Dataset(str(folder))
    batches = iter(lambda: list(itertools.islice(items, 500)), [])
    with InputTable(batches, as_files=as_files) as inputs:
        return make_plan(
            dataset, inputs, JobOptions(dataset.url, dry_run=dry_run), dataset.list_shards()
        )


def make_items(count, seconds):
    return (Item(f"u{x}", f"/in/u{x}.wav", f"key{x}", "stamp", seconds) for x in range(count))


def test_a_large_job_has_large_shards_and_a_small_one_has_many(tmp_path):
    *full, _ = plan_items(tmp_path, make_items(30_000, 30.0), dry_run=True).pending.values()
    assert min(work.cost_s for work in full) * 8000 > 64e6  # bytes a second of telephone FLAC
    assert len(plan_items(tmp_path, make_items(200, 5.0), dry_run=True).pending) >= 64
    assert not any(tmp_path.iterdir())


def test_an_input_takes_few_bytes_of_memory_on_a_resume_too(tmp_path, monkeypatch):
    monkeypatch.setattr("os.fsync", lambda _: None)
    peaks = {}
    for count, turn in itertools.product((2_000, 8_000), ("first", "resumed")):
        tracemalloc.start()
        plan = plan_items(tmp_path / str(count), make_items(count, 360.0))
        peaks[count, turn] = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        assert sum(work.count for work in plan.pending.values()) == count
    for turn in ("first", "resumed"):
        assert (peaks[8_000, turn] - peaks[2_000, turn]) / 6_000 < 150


@given(st.lists(st.lists(st.sampled_from(["a", "A", "a~2", "a~3", "é/"]), min_size=1), max_size=3))
def test_ids_never_collide_and_never_change(tmp_path_factory, commands):
    dataset, ids = Dataset(str(tmp_path_factory.mktemp("ids"))), {}
    for number, wanted in enumerate(commands):
        items = [Item(name, "s", f"{number}-{at}") for at, name in enumerate(wanted)]
        plan_items(dataset.url, items, as_files=True)
        now = {x.key: x.id for shard in dataset.list_shards() for x in dataset.read_items(shard)}
        assert ids.items() <= now.items() and len(now) == len(ids) + len(items)
        assert len(set(map(to_collision_key, now.values()))) == len(now)
        if "a~2" in wanted and not number:
            assert now[f"0-{wanted.index('a~2')}"] == "a~2"
        ids = now


def test_a_long_plan_shows_its_progress(tmp_path, corpus, monkeypatch):
    monkeypatch.setattr(progress, "_FIRST_LINE_S", -1)
    monkeypatch.setattr("pipelines.job._INPUT_BATCH", 12)
    printed = run_cli_without_beam("dereverb", corpus, "-o", tmp_path, "--method", "observed")
    assert "Planning: 12 inputs are read" in printed
    assert "Planning: 12 of 12 new inputs are in shards" in printed


def read_mtimes(folder):
    return {path: path.stat().st_mtime_ns for path in [folder, *folder.rglob("*")]}


def parse_number(printed, unit):
    return float(re.search(rf"([\d.]+) {unit}", printed)[1])


@pytest.mark.parametrize("more", [[], ["--overwrite"]])
def test_a_dry_run_tells_what_the_run_then_does(tmp_path, corpus, mixture, more):
    folder, out = shutil.copytree(corpus, tmp_path / "in"), tmp_path / "out"
    arguments = ["dereverb", folder, "-o", out, "--method", "observed"]
    run_cli_without_beam(*arguments)
    for name in ("new.wav", "s0/u00.wav"):  # their sizes alone would suggest 9 times as long
        sf.write(folder / name, np.resize(mixture, (48_000, 2)), 48_000, "PCM_24")
    before = read_mtimes(out)
    printed = run_cli_without_beam(*arguments, *more, "--dry-run")
    assert read_mtimes(out) == before
    due = 13 if "--overwrite" in more else 2
    assert f"Inputs: 13\nAlready done: {13 - due} " in printed and f"To do: {due}," in printed
    assert parse_number(printed, "hours of audio") == pytest.approx(due / 3600, rel=0.01)
    assert f"{due} done" in run_cli_without_beam(*arguments, *more)
    if due == 2:
        stored = sum(
            len(read_rows_by_id(out)[name]["audio"]["bytes"]) for name in ("new", "s0/u00")
        )
        assert parse_number(printed, "kB") * 1000 == pytest.approx(stored, rel=0.1)
    assert "To do: 0" in run_cli_without_beam(*arguments, "--dry-run")
    assert "other settings" in run_cli_without_beam(*arguments, "--k1", 5, "--dry-run", status=2)


def test_a_dry_run_scales_a_sample_of_many(tmp_path):
    for index in range(100):
        sf.write(tmp_path / f"{index}.flac", np.zeros(RATE * (1 + index % 3)), RATE)
    printed = run_cli_without_beam(
        "dereverb", tmp_path, "-o", tmp_path / "o", "--method", "observed", "--dry-run"
    )
    assert parse_number(printed, "hours of audio") == pytest.approx(199 / 3600, rel=0.15)


@pytest.mark.parametrize(
    "command",
    [
        "dereverb IN -o out.wav",
        "dereverb IN -o out --format flac",
        "simulate IN -o out --t60 0.3",
        "evaluate IN -o out --t60 0.3 --methods gtcrn",
        "survey IN -o out",
        pytest.param("reproduce IN -o out", marks=pytest.mark.slow),
        pytest.param("demo", marks=pytest.mark.slow),
    ],
)
def test_every_job_has_a_dry_run(tmp_path, corpus, monkeypatch, command):
    monkeypatch.chdir(tmp_path)
    printed = run_cli_without_beam(
        *command.replace("IN", str(corpus / "s0/u04.wav")).split(), "--dry-run"
    )
    assert parse_number(printed, "core-hours") > 0 and "Estimated storage" in printed
    assert not any(tmp_path.iterdir())


@given(st.lists(st.text("a5./\\:", max_size=7), min_size=40, max_size=40))
def test_the_readers_shortcuts_agree_with_the_standard_library(texts):
    """Keys and stamps are made of these, so a difference would have finished work done again."""
    for text in texts:
        stem, suffix = posixpath.splitext(text)
        assert get_extension(text) == suffix[1:]
        assert id_from_path(text) == (text if suffix[1:].isdigit() else stem)
        if "://" not in text:
            path = posixpath.normpath(posixpath.join("/absent", text.replace("\\", "/")))
            assert storage.resolve(text, "/absent/list.csv") == path
    values = [*texts, "é\udcff", 1e-7, None, {"a": [1.5]}, Path("x")]
    assert hash_json(*values) == sha256(json.dumps(values, default=str).encode()).hexdigest()[:20]
