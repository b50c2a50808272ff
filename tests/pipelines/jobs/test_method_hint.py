"""A job on files that names no method says once that another method sounds better."""

from dataclasses import replace
from unittest import mock

import pytest
from click.testing import CliRunner

from kpfcp_core.methods import METHODS, observed
from pipelines.cli import main
from tests.bandnets import WITHOUT_BANDNET
from tests.support import read_rows, without_beam

HINT = "--method refined-offline sounds better"


@pytest.fixture
def run(corpus, tmp_path, monkeypatch):
    """Run a command on one recording, and return its standard error."""
    monkeypatch.chdir(tmp_path)

    def run(*options, command=("dereverb", corpus / "s0/u00.wav")):
        with without_beam(), mock.patch("signal.signal"):
            result = CliRunner().invoke(main, list(map(str, [*command, *options])))
        assert result.exit_code == 0, result.output
        assert "sounds better" not in result.stdout
        return result.stderr

    return run


@pytest.mark.parametrize("output", ["out", "out.wav"])
def test_it_is_said_once_unless_a_method_is_named_or_the_weights_lack_it(run, output):
    assert run("-o", output).count(HINT) == 1
    for options in (["--method", "refined"], ["--method", "gtcrn"], ["--weights", WITHOUT_BANDNET]):
        assert "sounds better" not in run("-o", output, "--overwrite", *options)


def test_it_is_not_said_on_resuming_and_the_default_stays(run):
    assert HINT in run("-o", "out", "--dry-run")
    run("-o", "out")
    assert [row["method"] for row in read_rows("out")] == ["refined"]
    assert HINT not in run("-o", "out")
    assert HINT in run("-o", "out", "--overwrite")


def test_the_specs_decide_which_method_is_suggested(run, monkeypatch):
    monkeypatch.delitem(METHODS, "refined-offline")
    monkeypatch.setitem(METHODS, "toy", replace(observed.SPEC, quality_rank=9))
    assert "--method toy sounds better" in run("-o", "out.wav")
