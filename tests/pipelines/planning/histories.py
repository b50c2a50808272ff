"""A state machine models what a user and a faulty disk can do to a corpus and its dataset."""

import contextlib
import json
import os
import shutil
import tempfile
from pathlib import Path
from typing import NamedTuple
from unittest import mock

import numpy as np
import soundfile as sf
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, invariant, precondition, rule

from kpfcp_core.errors import InputError
from pipelines.job_options import JobOptions, ModelOptions
from pipelines.jobs.dereverb import dereverb
from pipelines.jobs.export import export
from tests.corpora import wav
from tests.support import RATE, decode_cell, read_rows_by_id, without_beam
from transforms import storage
from transforms.storage import files, listing, retry

NAMES = st.sampled_from("abc")
TAGS = st.sampled_from(["a0", "a1", "b0", "b1", "c0"])
"""A row's tag is its recording's name, and which half of it the segment lies in."""
HALF = 160
"""This is half a recording, in samples."""


class Killed(BaseException):
    """As after `kill -9`, every later call to storage dies too, so that nothing can tidy up."""


@contextlib.contextmanager
def inject_fault(number, error):
    """Make the storage call of this number raise. Yields a list that is empty if none did."""
    calls, broken = iter(range(10**6)), []

    def wrap(real):
        def wrapped(*arguments):
            if next(calls) == number or (broken and isinstance(error, Killed)):
                broken.append(arguments)
                raise error
            return real(*arguments)

        return wrapped

    def unlink(path):
        if broken and isinstance(error, Killed):
            raise error
        os.unlink(path)

    stat = wrap(listing.os.stat)
    with (
        mock.patch.object(retry, "get_filesystem", wrap(retry.get_filesystem)),
        mock.patch.object(files, "_rename", wrap(files._rename)),
        mock.patch.object(files, "os", mock.Mock(wraps=os, unlink=unlink)),
        mock.patch.object(listing, "os", mock.Mock(wraps=listing.os, stat=stat)),
        mock.patch("transforms.storage.file_cache.open_local_copy", wrap(contextlib.nullcontext)),
    ):
        yield broken


FAULTS = st.sampled_from([Killed(), OSError(5, "I/O error")])


class Segment(NamedTuple):
    """Any two overlap by more than half, so that every edit can be recognised."""

    offset: int = 0
    length: int = 96
    text: str = "said"


SEGMENTS = st.builds(
    Segment, st.sampled_from([0, 32]), st.sampled_from([96, 128]), st.sampled_from(["said", "sad"])
)
has_manifest = precondition(lambda self: self.source != "folder")


class History(RuleBasedStateMachine):
    """Every version of a recording holds a level of its own, so a row shows which it came from.

    `source` is "folder", "ids" for a manifest with ids, or "no ids". A folder's tags are its ids.
    """

    container, source = "parquet", "ids"

    def __init__(self):
        super().__init__()
        self.root = Path(tempfile.mkdtemp())
        self.out, self.folder = self.root / "out", self.root / "in"
        self.folder.mkdir()
        self.originals = {}  # by path: the bytes that the user put there
        self.versions = {}  # by recording: the levels that it has had
        self.readable = {}  # by recording: the level that is in the folder now
        self.finished = {}  # by tag: the level last seen in the dataset
        self.deleted = set()  # the audio files that the user has deleted
        self.listed = dict.fromkeys(["k0", "a0", "a1", "b0"], Segment())
        self.clock = 0
        for name in "kab":  # nothing touches `k`, so that neither folder nor manifest is ever empty
            self.add_or_change(name)
        self.job()

    def teardown(self):
        shutil.rmtree(self.root)

    def put(self, path, data):
        path.write_bytes(data)
        os.utime(path, ns=(self.clock, self.clock))
        self.originals[path] = data

    def write_manifest(self, name, segments):
        """An id is the row's tag, except that `k1` asks for `k0`'s."""
        lines = ["id,path,start,duration,text,tag"]
        for tag, (offset, length, text) in segments.items():
            times = f"{(int(tag[1]) * HALF + offset) / RATE},{length / RATE}"
            lines.append(f"{tag.replace('k1', 'k0')},in/{tag[0]}.wav,{times},{tag} {text},{tag}")
        if self.source == "no ids":
            lines = [line.partition(",")[2] for line in lines]
        self.put(self.root / name, "\n".join(lines).encode())
        return self.root / name

    def named(self):
        if self.source == "folder":
            return {path.stem for path in self.folder.iterdir()}
        return set(self.listed)

    def job(self, source=None, **options):
        if not source and self.source != "folder":
            source = self.write_manifest("list.csv", self.listed)
        if options.get("prune"):
            self.finished = {x: y for x, y in self.finished.items() if x in {*self.named(), "k1"}}
        job_options, inputs = JobOptions(str(self.out), **options), [str(source or self.folder)]
        with without_beam():
            return dereverb(
                inputs, job_options, ModelOptions(), "observed", self.container, None, None
            )

    @rule(name=NAMES)
    def add_or_change(self, name):
        self.clock += 1
        self.put(self.folder / f"{name}.wav", wav(np.full(2 * HALF, self.clock, np.int16)))
        self.versions.setdefault(name, []).append(self.clock)
        self.readable[name] = self.clock

    @rule(name=NAMES)
    def spoil(self, name):
        self.clock += 1
        self.put(self.folder / f"{name}.wav", b"x" * self.clock)
        self.readable.pop(name, None)

    @rule(name=NAMES)
    def move_away_or_back(self, name):
        here, away = self.folder / f"{name}.wav", self.root / f"{name}.wav"
        old, new = (here, away) if here.exists() else (away, here)
        if old.exists():
            self.originals[old.rename(new)] = self.originals.pop(old)
            self.readable.pop(name, None)
            if new == here and here.read_bytes().startswith(b"RIFF"):
                self.readable[name] = self.versions[name][-1]

    @has_manifest
    @rule(changes=st.dictionaries(TAGS, st.none() | SEGMENTS, max_size=3), order=st.randoms())
    def add_edit_remove_and_reorder_rows(self, changes, order):
        rows = [(tag, segment) for tag, segment in (self.listed | changes).items() if segment]
        self.listed = dict(order.sample(rows, len(rows)))

    @has_manifest
    @rule(segment=SEGMENTS, prune=st.booleans())
    def run_a_second_manifest_with_the_same_id(self, segment, prune):
        kept = self.finished
        self.job(self.write_manifest("other.csv", {"k1": segment}), prune=prune)
        self.finished = kept
        assert "k1" in self.outputs(), "a second manifest's row was lost"

    @rule(which=st.integers(0, 7))
    def delete_output(self, which):
        self.nothing_is_lost_or_doubled()
        if paths := sorted([*self.out.glob("audio/*"), *self.out.glob("index/*")]):
            self.deleted.add(path := paths[which % len(paths)])
            path.unlink()
        self.finished = {tag: self.finished[tag] for tag in self.outputs()}

    @rule(retry_failed=st.booleans(), prune=st.booleans())
    def run(self, retry_failed, prune):
        summary = self.job(retry_failed=retry_failed, prune=prune)
        rows, outputs, named = self.rows(), self.outputs(), self.named()
        if prune and self.source == "folder":
            records = (json.loads(x.read_bytes()) for x in self.out.glob("_work/shards/*.json"))
            assert {x["id"] for items in records for x in items} <= named, "an item was not pruned"
        assert summary.done_now + summary.done_before + summary.failed == summary.inputs
        failed = {Path(row["source"]).stem for row in self.table("failures").values()}
        assert all(tag in rows or tag[0] in failed for tag in named), "an input left no trace"
        for tag in (tag for tag in named if tag[0] in self.readable):
            assert tag in outputs, "a readable input has no output"
            assert round(outputs[tag][0] * 32768) == self.readable[tag[0]], "a row is out of date"
            if segment := self.listed.get(tag):
                got = len(outputs[tag]), rows[tag]["text"]
                assert got == (segment.length, f"{tag} {segment.text}"), "a row is out of date"
        unnamed = rows.keys() - named - {"k1"}
        assert not (prune and unnamed), "a row was not pruned"
        assert not unnamed or "--prune removes them" in str(summary), "no warning"

    @rule(number=st.integers(0, 90), error=FAULTS, prune=st.booleans())
    def run_and_break(self, number, error, prune):
        with inject_fault(number, error), contextlib.suppress(Killed, storage.StorageError):
            self.job(prune=prune)

    @rule(input_is_link=st.booleans(), overwrite=st.booleans())
    def link_input_and_output(self, input_is_link, overwrite):
        """For one command, the recordings and the output's `audio` are one folder."""
        audio, aside = self.out / "audio", self.root / "aside"
        audio.mkdir(exist_ok=True)
        audio.rename(aside)
        link, target = (self.folder, audio) if input_is_link else (audio, self.folder)
        self.folder.rename(target)
        link.symlink_to(target)
        refused = False
        try:
            self.job(overwrite=overwrite)
        except InputError:
            refused = True
        self.originals_are_untouched()
        assert refused, "a job wrote among the originals"
        link.unlink()
        target.rename(self.folder)
        aside.rename(audio)

    def export_dataset(self):
        export(str(self.out), str(self.root / "nemo"), "wav", overwrite=True, layout="nemo")

    @rule()
    def export(self):
        outputs = self.outputs()
        if not outputs or outputs.keys() != self.rows().keys():
            return  # audio was deleted, and is not made again yet
        self.export_dataset()
        lines = (self.root / "nemo/manifest.json").read_text().splitlines()
        exported = [(x.get("tag", x["id"]), x["audio_filepath"]) for x in map(json.loads, lines)]
        assert sorted(tag for tag, _ in exported) == sorted(outputs), "an export is not whole"
        assert all(np.array_equal(sf.read(path)[0], outputs[tag]) for tag, path in exported)
        left = {str(x) for x in self.root.glob("nemo/**/*") if x.suffix in (".wav", ".partial")}
        assert left == {path for _, path in exported}, "an export left stray files"

    @rule(number=st.integers(0, 60), error=FAULTS)
    def export_and_break(self, number, error):
        with (
            inject_fault(number, error),
            contextlib.suppress(Killed, storage.StorageError, InputError),
        ):
            self.export_dataset()

    def table(self, name):
        return read_rows_by_id(self.out, name) if any(self.out.glob(f"{name}/*.parquet")) else {}

    def rows(self):
        """Return the dataset's rows by tag."""
        rows = self.table("audio" if self.container == "parquet" else "index")
        by_tag = {row.get("tag", name): row for name, row in rows.items()}
        assert len(by_tag) == len(rows), "a row was doubled"
        return by_tag

    def outputs(self):
        """Return the samples of each row that has them, by tag."""
        if self.container == "parquet":
            return {tag: decode_cell(row["audio"]) for tag, row in self.rows().items()}
        paths = {tag: self.out / row["path"] for tag, row in self.rows().items()}
        assert all(x.exists() or x in self.deleted for x in paths.values()), "a file was lost"
        return {tag: sf.read(path)[0] for tag, path in paths.items() if path.exists()}

    @invariant()
    def originals_are_untouched(self):
        for path, data in self.originals.items():
            assert path.exists() and path.read_bytes() == data, "an original was harmed"

    @invariant()
    def nothing_is_lost_or_doubled(self):
        levels = {tag: round(samples[0] * 32768) for tag, samples in self.outputs().items()}
        assert self.finished.keys() <= levels.keys(), "a finished row was lost"
        for tag, level in levels.items():
            assert level in self.versions[tag[0]] and level >= self.finished.get(tag, 0)
        failures = self.table("failures")
        assert not {row["id"] for row in self.rows().values()} & failures.keys()
        assert not [row for row in failures.values() if "I/O error" in row["reason"]]
        self.finished = levels
