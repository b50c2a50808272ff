"""`--score-sample` scores the same inputs however the job is run, and says that it is a sample."""

import sys

import pytest

from tests.corpora import noise, write_files
from tests.support import read_rows, run_cli_without_beam
from transforms.steps.score import is_in_sample

IDS = list("abcdefgh")


@pytest.fixture(autouse=True)
def no_dnsmos(monkeypatch):
    monkeypatch.setitem(sys.modules, "speechmos", None)


def dry(folder, ids, *options, out="out", status=0):
    inputs = write_files(folder / "in", {f"{x}.wav": noise(ord(x), 0.3) for x in ids})
    arguments = ["dereverb", inputs, "-o", folder / out, "--method", "observed", *options]
    return run_cli_without_beam(*arguments, status=status)


def test_a_sample_has_its_share_and_holds_the_smaller_ones():
    small, large = ({x for x in range(5000) if is_in_sample(f"u{x}", p)} for p in (0.1, 0.5))
    assert small < large
    assert (len(small), len(large)) == pytest.approx((500, 2500), abs=70)


def test_a_resumed_job_scores_what_one_run_does(tmp_path):
    sample = ["--score-sample", 0.4]
    dry(tmp_path, IDS[:4], *sample, "--shard-minutes", 1e-4)
    printed = dry(tmp_path, IDS[4:], *sample, "--shard-minutes", 1e-4)
    dry(tmp_path, [], "--score", out="all")
    expected = [x for x in read_rows(tmp_path / "all", "quality") if is_in_sample(x["id"], 0.4)]
    out = tmp_path / "out"
    assert read_rows(out, "quality") == expected
    assert 0 < len(expected) < len(read_rows(out)) == len(IDS)
    note = f"Only a sample of about 40% of the inputs was scored: {len(expected)} of them"
    assert note in printed and note in run_cli_without_beam("report", out)
    page = (out / "report.html").read_text()
    assert note in page and "8 utterances" in page

    stamps = {x: x.stat().st_mtime_ns for x in out.glob("*/*.parquet")}
    dry(tmp_path, [], *sample)
    assert stamps == {x: x.stat().st_mtime_ns for x in out.glob("*/*.parquet")}
    assert "score.sample was 0.4" in dry(tmp_path, [], "--score", status=2)


def test_an_empty_sample_is_reported(tmp_path):
    assert "no finished input is in a sample" in dry(tmp_path, "a", "--score-sample", 1e-9)
    assert "no finished input is in a sample" in run_cli_without_beam("report", tmp_path / "out")


@pytest.mark.parametrize("share", [0, 10, -1, "nan"])
def test_a_share_is_above_0_and_up_to_1(tmp_path, share):
    assert "such as 0.01" in dry(tmp_path, "a", "--score-sample", share, status=2)


def test_one_file_has_no_sample(tmp_path):
    source = write_files(tmp_path, {"a.wav": noise(0)}) / "a.wav"
    arguments = ["dereverb", source, "-o", tmp_path / "b.wav", "--score-sample", 0.5]
    assert "use --score" in run_cli_without_beam(*arguments, status=2)
