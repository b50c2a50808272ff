import json
import re
import shutil

import numpy as np
import pyarrow as pa
import pytest
from playwright.sync_api import sync_playwright
from scipy import stats

from kpfcp_core.metrics import SCORERS
from pipelines.report.scores import ScoreTable
from tests.support import CLIPS, read_rows, run_cli_without_beam

HOSTILE = '<img src=x onerror="document.title=1"><script>document.title=1</script> $x^$ [/b]'


@pytest.fixture(scope="module")
def reproduced(tmp_path_factory):
    folder = tmp_path_factory.mktemp("reproduced")
    listed = [
        {"path": str(CLIPS / "hall.flac"), "id": HOSTILE, "speaker": "a"},
        {"path": "<b>gone.wav"},
    ]
    (folder / "l.jsonl").write_text("\n".join(map(json.dumps, listed)))
    return folder / "out", run_cli_without_beam(
        "reproduce", folder / "l.jsonl", "-o", folder / "out", status=1
    )


def test_reproduce_runs_the_three_experiments(reproduced):
    out, printed = reproduced
    papers = ("observed", "fcp", "kpfcp:3", "kpfcp:4", "kpfcp:5")
    for method in (*papers, "gtcrn", "wpe", "awpe", "refined"):
        assert len(re.findall(rf" {method} +\d", printed)) == 4
    assert printed.endswith(f"Report: {out}/report.html\n")
    assert {row["t60_s"] for row in read_rows(out, "scores")} == {0.4, 0.5, 0.7}
    row = read_rows(out / "segmental", "scores")[0]
    assert (row["room_x_m"], row["room_z_m"], row["t60_s"], row["snr_db"]) == (7, 3, 0.4, 25)
    assert len(row["pesq_segments"]) == 20


def test_the_page_works_offline_in_a_browser_and_ids_stay_text(reproduced):
    chromium = shutil.which("chromium") or shutil.which("google-chrome")
    if not chromium:
        pytest.skip("Chromium is not installed")
    out, _ = reproduced
    with sync_playwright() as playwright:
        flags = ["--disable-background-networking", "--disable-component-update", "--disable-quic"]
        page = playwright.chromium.launch(executable_path=chromium, args=flags).new_page()
        requests, errors = [], []
        page.on("request", lambda request: requests.append(request.url))
        page.on("console", lambda message: errors.append(message.text))
        page.goto(url := (out / "report.html").as_uri())
        text = page.inner_text("body")
        assert page.title() == "kpfcp report"
        assert HOSTILE in text
        assert "<b>gone" in page.inner_text("#failures")
        assert "1.84" in text  # the paper's PESQ for P = 5
        assert page.evaluate("[...document.images].filter(x => x.naturalWidth).length") == 6
        page.click("h1")
        played = "async x => { await x.play(); return x.duration }"
        durations = [player.evaluate(played) for player in page.locator("audio").all()]
        assert durations == pytest.approx([2.585] * 9, abs=0.01)
    assert [x for x in requests if not x.startswith("data:")] == [url]
    assert not errors


def test_a_plain_run_has_a_report(local_run, tmp_path):
    out = shutil.copytree(local_run, tmp_path / "out")
    run_cli_without_beam("report", out)
    page = (out / "report.html").read_text()
    assert "12 utterances" in page
    assert page.count("<audio") == 6
    assert "not a kpfcp dataset" in run_cli_without_beam("report", tmp_path, status=2)


def make_score_table(before, after, sources=None):
    ids = [str(i) for i in range(len(before))]
    table = {
        "id": ids * 2,
        "source": (sources or ids) * 2,
        "method": ["observed"] * len(ids) + ["gtcrn"] * len(ids),
        "pesq": pa.array([*before, *after], pa.float64()),
        "reason": pa.nulls(2 * len(ids), pa.string()),
        "file": [0] * (2 * len(ids)),
    }
    return ScoreTable(pa.table(table), ["f"], ["observed", "gtcrn"], SCORERS["pesq"].columns)


def test_methods_are_compared_on_the_same_utterances():
    scores = make_score_table([1, 2, 4, 4.5], [2, 4, 4, None])
    mean = scores.average("pesq", "observed")
    assert (mean.value, mean.count) == (7 / 3, 3)
    gain = scores.average("pesq", "gtcrn", gain=True)
    assert (gain.value, gain.margin) == pytest.approx(
        (1, stats.t.ppf(0.975, 2) * stats.sem([1, 2, 0]))
    )


def test_equal_gains_have_no_interval():
    scores = make_score_table([1.1, 2.2, 3.3], [1.2, 2.3, 3.4])
    assert scores.average("pesq", "gtcrn", gain=True).margin is None
    assert scores.average("pesq", "gtcrn").margin > 1


def test_repeating_a_recording_does_not_narrow_the_interval():
    values = np.random.default_rng(0).random(5).tolist()
    once, often = (make_score_table(values * n, values * n, list("abcde") * n) for n in (1, 9))
    assert often.average("pesq", "gtcrn").margin == pytest.approx(
        once.average("pesq", "gtcrn").margin
    )
