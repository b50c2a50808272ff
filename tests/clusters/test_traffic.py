"""A remote input is read once, by the server's count of bytes and requests."""

import io
import os
import subprocess
import sys
from unittest import mock

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import soundfile as sf

from tests.support import (
    RATE,
    list_markers,
    read_audio_bytes,
    read_rows_by_id,
    run_cli_without_beam,
)
from transforms.storage import file_cache
from transforms.storage.dataset import Dataset

UNCHANGED = ["--method", "observed"]


def make_recording(seconds, kind="WAV", seed=0):
    noise = np.random.default_rng(seed).uniform(-0.3, 0.3, seconds * RATE)
    with sf.SoundFile(buffer := io.BytesIO(), "w", RATE, 1, format=kind) as file:
        for second in noise.reshape(seconds, RATE):
            file.write(second)
    return buffer.getvalue()


def run_on_segments(folder, source, starts, name, *options, status=0):
    rows = "".join(f"{start},{source},{start},2\n" for start in starts)
    (folder / "l.csv").write_text(f"id,path,start,duration\n{rows}")
    arguments = ["dereverb", folder / "l.csv", "-o", folder / name, *UNCHANGED, *options]
    return run_cli_without_beam(*arguments, status=status)


@pytest.mark.parametrize(
    ("on", "kind"),
    [("on_s3", "WAV"), ("on_gcs", "WAV"), ("on_web", "WAV"), ("on_web", "FLAC"), ("on_web", "OGG")],
)
def test_segments_are_read_by_ranges(request, tmp_path, on, kind):
    store, starts = request.getfixturevalue(on), range(5, 600, 25)
    store.put("meeting", data := make_recording(600, kind))
    (tmp_path / "meeting").write_bytes(data)
    run_on_segments(tmp_path, f"{store.url}/meeting", starts, "there")
    run_on_segments(tmp_path, "meeting", starts, "here")
    assert read_audio_bytes(tmp_path / "there") == read_audio_bytes(tmp_path / "here")
    shards = len(list_markers(tmp_path / "there"))
    assert shards > 5
    share = 0.25 if kind == "WAV" else shards / 3
    assert store.middleware.count_bytes("meeting") < len(data) * share


@pytest.mark.parametrize(("name", "kind"), [("meeting", "MP3"), ("plain/meeting", "WAV")])
def test_what_cannot_seek_is_fetched_once_a_shard_even_if_lists_interleave(
    on_web, tmp_path, name, kind
):
    for side in "ab":
        on_web.put(f"{name}{side}", data := make_recording(30, kind))
    rows = [f"{on_web.url}/{name}{side},{start},0.5\n" for start in range(4) for side in "ab"]
    (tmp_path / "l.csv").write_text("path,start,duration\n" + "".join(rows))
    run_cli_without_beam("dereverb", tmp_path / "l.csv", "-o", tmp_path / "out", *UNCHANGED)
    assert (len(read_rows_by_id(tmp_path / "out")), len(list_markers(tmp_path / "out"))) == (8, 1)
    assert len(data) <= on_web.middleware.count_bytes("meetinga") <= len(data) + 32_768


@pytest.mark.parametrize("kind", ["WAV", "FLAC", "OGG"])
def test_a_segment_of_joined_files_is_the_same_from_a_url(on_web, tmp_path, kind):
    on_web.put("joined", data := make_recording(4, kind) + make_recording(4, kind, seed=1))
    (tmp_path / "joined").write_bytes(data)
    run_on_segments(tmp_path, f"{on_web.url}/joined", [1, 2.05, 5], "there")
    run_on_segments(tmp_path, "joined", [1, 2.05, 5], "here")
    assert read_audio_bytes(tmp_path / "there") == read_audio_bytes(tmp_path / "here")


def test_a_fault_within_a_segment_is_not_taken_for_the_files_end(on_web, tmp_path):
    on_web.put("meeting", make_recording(30))
    app = on_web.middleware.app

    def fail_ranges(environ, respond):
        if environ.get("HTTP_RANGE"):  # so the header passes
            on_web.middleware.fail_requests("GET", "meeting", 1000, 503)
        return app(environ, respond)

    on_web.middleware.app = fail_ranges
    assert "503" in run_on_segments(tmp_path, f"{on_web.url}/meeting", [20], "out", status=1)
    assert not read_rows_by_id(tmp_path / "out", "failures")


@pytest.mark.parametrize("output", ["out", "dry.flac"])
def test_a_long_recording_is_fetched_once(store, tmp_path, output):
    store.put("long.wav", data := make_recording(60))
    run_cli_without_beam("dereverb", f"{store.url}/long.wav", "-o", tmp_path / output, *UNCHANGED)
    excess = store.middleware.count_bytes("long.wav") - len(data)
    assert excess in range(5000)  # GCS sends its metadata too


def test_a_shard_fetches_little_more_than_its_row_groups(store, tmp_path):
    clips = [{"bytes": make_recording(3, seed=x), "path": f"{x}.wav"} for x in range(96)]
    pq.write_table(pa.table({"audio": clips}), buffer := io.BytesIO(), row_group_size=8)
    store.put("in.parquet", buffer.getvalue())
    byte_counts = []

    def run_one_shard(executor, chain, plan):
        before = store.middleware.count_bytes("in.parquet")
        chain.run(shard := list(plan.pending)[7])
        groups = {item.row // 8 for item in chain.write.dataset.read_items(shard)}
        byte_counts.extend(
            [before, (store.middleware.count_bytes("in.parquet") - before) / len(groups)]
        )
        raise KeyboardInterrupt

    with mock.patch("tests.support._run_shards_here", run_one_shard):
        run_cli_without_beam(
            "dereverb", f"{store.url}/in.parquet", "-o", tmp_path, *UNCHANGED, status=130
        )
    assert read_rows_by_id(tmp_path)
    assert byte_counts[0] < len(buffer.getvalue()) / 5  # to plan
    assert byte_counts[1] < 2 * 8 * len(clips[0]["bytes"])


def test_polling_the_progress_costs_the_same_however_much_is_done(on_gcs):
    dataset, costs = Dataset("gs://bucket/out"), []
    for finished in (0, 5000):
        for shard in range(finished):
            on_gcs.put(f"out/_work/done/{shard}.json", b"{}")
        dataset.report_shard_done("latest")
        on_gcs.middleware.requests.clear()
        assert (dataset.poll_done_shards(), dataset.poll_done_shards()) == (["latest"], [])
        costs.append(len(on_gcs.middleware.requests))
    assert costs[0] == costs[1] <= 4


def test_copies_stay_under_their_cap(on_web, monkeypatch):
    monkeypatch.setattr(file_cache, "MAX_CACHED_BYTES", 2500)
    for name in "abcdef":
        on_web.put(name, name.encode() * 1000)
    with file_cache.enable_cache():
        for name in "abcdefefa":
            with file_cache.open_local_copy(f"{on_web.url}/{name}") as path, open(path) as file:
                assert file.read() == name * 1000
            assert len(file_cache._thread_cache.copies) <= 3
    assert [on_web.middleware.count_bytes(f"/{name}") for name in "af"] == [2000, 1000]


@pytest.mark.skipif(sys.platform != "linux", reason="elsewhere a copy needs a name")
def test_a_kill_leaves_no_copy_behind(on_web, tmp_path):
    on_web.put("a.wav", make_recording(1))
    code = (
        "import os, sys; from transforms.storage import file_cache\n"
        "with file_cache.open_local_copy(sys.argv[1]) as path: "
        "os.path.getsize(path) and os.kill(os.getpid(), 9)"
    )
    command = [sys.executable, "-c", code, f"{on_web.url}/a.wav"]
    assert subprocess.run(command, env=os.environ | {"TMPDIR": str(tmp_path)}).returncode == -9
    assert not any(tmp_path.iterdir())
