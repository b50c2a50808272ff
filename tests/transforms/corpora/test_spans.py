"""A manifest's times, channels and quotes: the right audio goes under the right text."""

import csv
import io

import numpy as np
import pytest

from kpfcp_core import InputError
from tests.corpora import dry, lines, noise, table, write_files
from tests.support import RATE, decode_cell
from transforms.corpora.discovery.search import find_inputs

CALL = noise(0, 2, channels=2)
QUOTATIONS = ['"Come in, she said.', "It rained.", 'And so it ended."', '"Whole."']


def read_items(folder, name, content):
    return find_inputs([str(write_files(folder, {name: content}) / name)]).items


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("a.csv", "path,start,end,channel\ncall.wav,0.5,1.25,1\n"),
        ("a.csv", "path;Offset;duration;Channel\ncall.wav;0,5;0,75;B\n"),
        ("a.csv", "path,start_s,duration_s,channel\ncall.wav,0.5,0.75,right\n"),
        ("a.csv", "path,start,end,duration,channel\ncall.wav,0:00:00.5,1.25,0.75,1.0\n"),
        ("a.jsonl", lines({"path": "call.wav", "offset": 0.5, "end": 1.25, "channel": 1})),
        ("a.parquet", table({"path": ["call.wav"], "start": [0.5], "end": [1.25], "channel": [1]})),
    ],
    ids=lambda value: value[:30] if isinstance(value, str) else "table",
)
def test_the_span_and_the_channel_asked_for(tmp_path, name, content):
    write_files(tmp_path, {"call.wav": CALL, name: content})
    [row] = dry(tmp_path / "out", tmp_path / name)[0].values()
    assert np.array_equal(decode_cell(row["audio"]), CALL[RATE // 2 : RATE * 5 // 4, 1])


@pytest.mark.parametrize(
    "column", ["start_ms", "begin", "onset", "stop", "endTime", "Start (s)", "xmin", "end_sample"]
)
def test_a_time_that_is_not_understood_is_refused_by_name(tmp_path, column):
    with pytest.raises(InputError, match="looks like a time") as caught:
        read_items(tmp_path, "a.csv", f"path,{column}\na.wav,250\n")
    assert repr(column) in str(caught.value)
    [item] = read_items(tmp_path, "a.csv", f"path,original_{column}\na.wav,250\n")
    assert (item.start_s, item.duration_s) == (None, None)


def test_a_column_that_only_describes_cuts_nothing(tmp_path):
    header = "path,start_date,front_end,to,duration_ms,duration_s,channel,gender"
    [item] = read_items(tmp_path, "a.csv", f"{header}\na.wav,2020,3,Ann,900,0.9,radio,1\n")
    assert (item.start_s, item.duration_s, item.channel) == (None, None, None)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("path,start,end\na.wav,2,1\n", "line 2: the end, 1, is not after"),
        ("path,start,end,duration\na.wav,1,2,5\n", "'end' and 'duration' disagree"),
        ("path,start,offset\na.wav,1,2\n", "'start' and 'offset' disagree"),
        ("path,start,length\na.wav,1,2\n", "not understood: 'length'"),
        ("path,channel\na.wav,-1\n", "line 2: the channel '-1'"),
        ('path,text\na.wav,"Come in\nb.wav,x\nc.wav,end"\n', "line 2 opens a quote.*line 4"),
    ],
)
def test_what_could_mean_two_things_names_its_line(tmp_path, content, message):
    with pytest.raises(InputError, match=message):
        read_items(tmp_path, "a.csv", content)


def test_two_manifests_may_name_other_spans_of_one_file(tmp_path):
    write_files(tmp_path, {f"{i}.csv": f"path,channel\ncall.wav,{i}\n" for i in range(2)})
    inputs = find_inputs([str(tmp_path / name) for name in ("0.csv", "1.csv", "1.csv")])
    assert [item.channel for item in inputs.items] == [0, 1]
    assert len({item.key for item in inputs.items}) == 2


@pytest.mark.parametrize("delimiter", "\t|")
@pytest.mark.parametrize("form", ["path,text", "text,path", "path,text,n"])
@pytest.mark.parametrize("texts", [QUOTATIONS, QUOTATIONS[3:] * 2], ids=["open", "whole"])
def test_bare_quotes_stay_and_swallow_no_row(tmp_path, delimiter, form, texts):
    names = form.split(",")
    rows = [{"path": f"{i}.mp3", "text": text, "n": "1"} for i, text in enumerate(texts)]
    content = "\n".join(map(delimiter.join, [names, *([row[x] for x in names] for row in rows)]))
    assert [item.columns["text"] for item in read_items(tmp_path, "a.tsv", content)] == texts


@pytest.mark.parametrize("delimiter", "\t|,;")
@pytest.mark.parametrize("quoting", [csv.QUOTE_MINIMAL, csv.QUOTE_ALL])
def test_a_writer_that_quotes_is_understood_too(tmp_path, delimiter, quoting):
    for texts in (QUOTATIONS, [f"a{delimiter}b", "c"], ["two\nlines", "c"]):
        writer = csv.writer(file := io.StringIO(), delimiter=delimiter, quoting=quoting)
        writer.writerows([["path", "text"], *([f"{i}.wav", x] for i, x in enumerate(texts))])
        assert [x.columns["text"] for x in read_items(tmp_path, "a.csv", file.getvalue())] == texts
