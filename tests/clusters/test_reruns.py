"""Reruns against servers notice deleted output, removed inputs, and a web file's new date."""

from unittest import mock

import numpy as np
import pytest
import soundfile as sf

from tests.clusters.conftest import serve
from tests.corpora import dry, noise, wav, write_files
from tests.support import read_rows_by_id, run_cli_without_beam

UNCHANGED = ["--method", "observed"]


def test_remote_output_is_checked_by_a_listing_and_made_again(s3, tmp_path):
    fs, middleware = s3
    write_files(tmp_path, {f"{x}.wav": noise(x, 0.01) for x in range(6)} | {"notes.md": "copied"})
    arguments = ["dereverb", tmp_path, "-o", "s3://bucket/out", "--format", "same", *UNCHANGED]
    run_cli_without_beam(*arguments)
    before = fs.find("bucket/out/audio")
    middleware.requests.clear()
    assert "6 already done" in run_cli_without_beam(*arguments)
    assert middleware.requests and not [x for x in middleware.requests if ".wav" in str(x)]
    fs.rm(["bucket/out/audio/3.wav", "bucket/out/audio/notes.md"])
    assert "1 done, 0 failed, 5 already done" in run_cli_without_beam(*arguments)
    assert fs.find("bucket/out/audio") == before
    (tmp_path / "4.wav").unlink()
    run_cli_without_beam(*arguments, "--prune")
    assert set(before) - set(fs.find("bucket/out/audio")) == {"bucket/out/audio/4.wav"}


@pytest.mark.parametrize("answer", [403, 503])
def test_a_servers_error_prunes_nothing_and_a_removed_object_is_pruned(s3, tmp_path, answer):
    fs, middleware = s3
    for name in ("a", "s/b"):
        fs.pipe_file(f"bucket/in/{name}.wav", wav(noise(0, 0.01)))
    dry(tmp_path, "s3://bucket/in")
    middleware.fail_requests("GET", "bucket", 1000, answer)
    assert list(dry(tmp_path, "s3://bucket/in", "--prune", status=1)[0]) == ["a", "s/b"]
    middleware.fail_requests("GET", "bucket", 0, answer)
    fs.rm("bucket/in/s/b.wav")
    assert list(dry(tmp_path, "s3://bucket/in", "--prune")[0]) == ["a"]


@pytest.mark.parametrize("form", ["file", "list", "copy"])
@pytest.mark.parametrize("begun_without_dates", [False, True])
def test_a_web_file_of_the_same_size_is_compared_by_its_date(tmp_path, form, begun_without_dates):
    from werkzeug import Request, Response

    served = {"seed": 0}

    @Request.application
    def app(_):
        headers = {"Last-Modified": f"Mon, 01 Jan 2024 00:00:0{served['seed']} GMT"}
        return Response(wav(noise(served["seed"])), mimetype="audio/wav", headers=headers)

    with serve(app) as (_, port):
        url, out = f"http://127.0.0.1:{port}/a.wav", tmp_path / "out"
        source = write_files(tmp_path, {"l.txt": url}) / "l.txt" if form == "list" else url
        arguments = ["dereverb", source, "-o", out, *UNCHANGED]
        arguments += ["--format", "same" if form == "copy" else "wav"]
        if begun_without_dates:
            with mock.patch("transforms.storage.listing.get_date_if_changed", return_value=""):
                run_cli_without_beam(*arguments)
        assert ("1 already done" in run_cli_without_beam(*arguments)) == begun_without_dates
        for served["seed"], done in [(0, 0), (1, 1), (1, 0), (0, 1)]:
            assert f"1 input: {done} done" in run_cli_without_beam(*arguments)
            assert list(read_rows_by_id(out, "index")) == ["a"]
            assert np.array_equal(sf.read(out / "audio/a.wav")[0], noise(served["seed"]))
