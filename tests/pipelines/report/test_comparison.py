"""Tests of the summary and the report of a job that scores several methods."""

import base64
import html
import io
import re
import shutil
import sys

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import soundfile as sf

from kpfcp_core.dsp.resampling import resample
from pipelines.report.comparison import tabulate_methods
from pipelines.report.headline import format_headline
from pipelines.report.measures import Measures
from tests.support import RATE, decode_cell, read_rows, run_cli_without_beam
from transforms.storage.dataset import Dataset

METHODS = ["gtcrn+max_attenuation=3", "gtcrn"]


@pytest.fixture(scope="module")
def compared(tmp_path_factory, mixture):
    """Return a dataset of one recording at 44.1 kHz, whose second channel is the louder."""
    folder = tmp_path_factory.mktemp("compared")
    audio = resample(mixture[: 3 * RATE // 2], RATE, 44_100)
    sf.write(source := folder / "a.wav", np.stack([audio[::-1] / 4, audio], 1), 44_100)
    with pytest.MonkeyPatch.context() as patch:
        patch.setitem(sys.modules, "speechmos", None)  # DNSMOS is slow
        options = ["--methods", ",".join(METHODS), "--score"]
        printed = run_cli_without_beam("dereverb", source, "-o", folder / "out", *options)
    return folder / "out", printed


def read_page(dataset):
    run_cli_without_beam("report", dataset)
    return (dataset / "report.html").read_text()


def read_players(page):
    found = re.findall(r'<label>([^<]*)<audio [^>]*base64,([^"]*)"', page)
    return {
        html.unescape(label): sf.read(io.BytesIO(base64.b64decode(data)), dtype="float32")
        for label, data in found
    }


def replace_rows(compared, tmp_path, methods, **columns):
    """Copy the dataset, and give each input a row for each method, with these values."""
    out = shutil.copytree(compared[0], tmp_path / "out")
    (file,) = out.glob("quality/*")
    table, count = pq.read_table(file), len(next(iter(columns.values())))
    rows = [table.to_pylist()[0] | {"method": methods[k % len(methods)]} for k in range(count)]
    rows = [row | {name: x[k] for name, x in columns.items()} for k, row in enumerate(rows)]
    pq.write_table(pa.Table.from_pylist(rows, table.schema), file)
    run = (out / "_run.json").read_text()
    listed = ", ".join(f'"{x}"' for x in methods)
    (out / "_run.json").write_text(
        re.sub(r'"methods": \[.*?\]', f'"methods": [{listed}]', run, flags=re.S)
    )
    return out


def test_the_summary_and_the_page_have_a_row_and_a_player_for_each_method(compared):
    (out, printed), page = compared, read_page(compared[0])
    players = read_players(page)
    assert list(players) == ["Before", *(f"After ({x})" for x in METHODS)]
    assert {rate for _, rate in players.values()} == {44_100}
    for row, stored in zip(read_rows(out, "quality"), read_rows(out), strict=True):
        name, lost = re.escape(row["method"]), f"{row['speech_lost_db']:.1f}"
        assert re.search(rf"^ *{name} .* {row['srmr_after']:.2f} +{lost} ", printed, re.M)
        assert re.search(rf"<th>{name}</th>.*<td>{row['srmr_after']:.2f}</td><td>{lost}<", page)
        played = players[f"After ({row['method']})"][0]
        assert np.array_equal(played, decode_cell(stored["audio"])[:, 1])


@pytest.mark.slow
@pytest.mark.parametrize("job", [["dereverb", "--format", "wav"], ["evaluate", "--t60", 0.2]])
def test_each_method_is_played_without_score_too(corpus, tmp_path, job):
    run_cli_without_beam(
        *job, corpus / "s0/u00.wav", "-o", tmp_path, "--methods", ",".join(METHODS)
    )
    page = read_page(tmp_path)
    assert list(read_players(page))[:3] == ["Before", *(f"After ({x})" for x in METHODS)]
    assert ": 1 utterances" in page


def test_the_headline_and_the_percentiles_give_one_median(compared, tmp_path):
    before, after = [0.4, 0.6, 1.2, 1.4], [0.1, 0.2, None, None]
    out = replace_rows(
        compared, tmp_path, ["gtcrn"], est_t60_s_before=before, est_t60_s_after=after
    )
    page = read_page(out)
    cells = re.findall(r">([\d.]+)</td>", page.split(">T60 (s)</th>")[1])
    assert (cells[2], cells[7]) == ("0.50", "0.15")
    assert "T60 0.50 s → 0.15 s" in page


def test_rows_with_no_speech_count_in_no_figure(compared, tmp_path):
    out = replace_rows(  # a sentence, a single word, and noise in which the output seems to speak
        compared,
        tmp_path,
        ["gtcrn"],
        est_t60_s_before=[0.6, None, None],
        est_t60_s_after=[0.2, None, 0.9],
        speech_share_before=[0.8, 0.5, 0.0],
        dnsmos_before=[2.0, 2.2, 2.5],
        dnsmos_after=[3.0, 3.4, 1.0],
    )
    measures = Measures.read(Dataset(str(out)))
    assert all(np.isnan(values[2]) for values in measures.after.values())
    headline = "\n".join(format_headline(measures))
    assert "T60 0.60 s -> 0.20 s" in headline
    assert "Mean DNSMOS: 2.10 -> 3.20 (+1.10 ±1.27)" in headline  # t is 12.7 for two values
    assert "by over 0.3): 0 of 3" in headline
    assert "left out of the figures: 1" in headline


def test_methods_are_compared_on_the_same_rows_and_a_mute_one_costs_none(compared, tmp_path):
    after = [5, 6, None, 9, None, None]
    lost_db = [1, 1, 40, 1, 30, 40]
    out = replace_rows(
        compared, tmp_path, ["a", "b", "mute"], srmr_after=after, speech_lost_db=lost_db
    )
    headings, _, *rows = tabulate_methods(Measures.read(Dataset(str(out))))
    assert [row[headings.index("SRMR")] for row in rows] == ["5.00", "6.00", "-"]
    assert [row[-1] for row in rows] == ["0 of 2", "1 of 2", "2 of 2"]


@pytest.mark.slow
def test_a_method_s_name_stays_text(compared, tmp_path):
    name = "onnx:<script>$x^$[/b].onnx"
    out = shutil.copytree(compared[0], tmp_path / "out")
    for file in [*out.glob("quality/*"), *out.glob("audio/*")]:
        table = pq.read_table(file)
        pq.write_table(table.set_column(2, "method", pa.array([name, "gtcrn"])), file)
    (out / "_run.json").write_text((out / "_run.json").read_text().replace(METHODS[0], name))
    assert name in run_cli_without_beam("report", out)
    page = (out / "report.html").read_text()
    assert "<script" not in page
    assert f"After ({name})" in read_players(page)
