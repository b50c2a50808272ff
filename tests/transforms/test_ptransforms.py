import shutil

import apache_beam as beam
import numpy as np
import pytest
from apache_beam.testing.util import assert_that

from kpfcp_core import dereverberate
from kpfcp_core.metrics import fwsnr
from tests.support import CLIPS, RATE, ROOT, find_code_blocks
from transforms import Dereverberate, Score, Utterance


@pytest.mark.slow
def test_transforms_match_the_library_and_pass_failures_along(pair):
    mixture, direct = pair
    expected = dereverberate(mixture, RATE, "kpfcp:3")
    score = fwsnr(direct, expected, RATE)

    def check(results):
        bad, good = sorted(results, key=lambda utterance: utterance.id)
        assert (bad.failure.stage, bad.scores) == ("network", {})
        assert np.array_equal(good.outputs["kpfcp:3"], expected)
        assert good.scores["kpfcp:3"]["fwsnr_db"] == pytest.approx(score)
        assert (set(good.scores), good.columns) == ({"observed", "gtcrn", "kpfcp:3"}, {"mine": 1})

    inputs = [
        Utterance("good", mixture, RATE, direct, columns={"mine": 1}),
        Utterance("bad", mixture * np.nan, RATE),
    ]
    with beam.Pipeline("FnApiRunner") as pipeline:
        assert_that(
            pipeline | beam.Create(inputs) | Dereverberate("gtcrn", "kpfcp:3") | Score(), check
        )


@pytest.mark.slow
def test_the_documented_pipeline_runs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copytree(CLIPS, "clean")
    _, code = find_code_blocks(ROOT / "docs/beam.md")[0]
    exec(code, {})
    lines = (tmp_path / "gains.txt").read_text().splitlines()
    assert len(lines) == 3
    assert all(float(line.split()[-1]) > 0 for line in lines)
