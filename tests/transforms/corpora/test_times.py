"""A list's times are stored as numbers, except in a dataset that began with them as text."""

from unittest import mock

import pytest

from tests.audio_files import run_passthrough
from tests.corpora import lines, noise, write_files
from tests.support import read_rows
from transforms.corpora.discovery.search import find_inputs


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("path,start,end\na.wav,1,9\na.wav,2,12\n", {"end": [9, 12]}),
        (
            "path,offset,end_s\na.wav,1,0:01:02.5\na.wav,,-1\n",
            {"offset": [1, None], "end_s": [62.5, None]},
        ),
        ("path;start_s;duration_s\na.wav;0,5;1,25\n", {"start_s": [0.5], "duration_s": [1.25]}),
        ("path,duration_s,original_end\na.wav,3,4\n", {"duration_s": [3], "original_end": [4]}),
        (
            "path,duration_s,end_date\na.wav,3,7\nb.wav,n/a,8\n",
            {"duration_s": ["3", "n/a"], "end_date": ["7", "8"]},
        ),
    ],
)
def test_times_become_numbers_unless_text_would_be_lost(tmp_path, text, expected):
    inputs = find_inputs([str(write_files(tmp_path, {"l.csv": text}) / "l.csv")])
    for name, values in expected.items():
        assert [item.columns[name] for item in inputs.items] == values
        assert str(inputs.columns[name]) == ("string" if isinstance(values[0], str) else "double")


@pytest.mark.parametrize(("other", "kind"), [({"end": 2.5}, float), ({"original_end": "?"}, str)])
@pytest.mark.parametrize("order", [1, -1])
def test_two_lists_share_one_type(tmp_path, other, kind, order):
    [name] = other
    files = {"a.csv": f"path,{name}\na.wav,9\n", "b.jsonl": lines({"path": "b.wav"} | other)}
    inputs = find_inputs([str(write_files(tmp_path, files) / x) for x in files][::order])
    assert {type(item.columns[name]) for item in inputs.items} == {kind}


def test_a_dataset_keeps_the_type_that_it_began_with(tmp_path):
    files = {"a.wav": noise(0, 1), "l.csv": "id,path,end\na,a.wav,0.5\n"}
    source, old = write_files(tmp_path, files) / "l.csv", tmp_path / "old"
    with mock.patch("transforms.corpora.manifests.read_manifest.is_in_seconds", return_value=False):
        run_passthrough(source, old)
    source.write_text(files["l.csv"] + "b,a.wav,0.75\n")
    assert "1 done, 0 failed, 1 already done" in run_passthrough(source, old)
    assert [row["end"] for row in read_rows(old)] == ["0.5", "0.75"]
    run_passthrough(source, old, "--overwrite")
    assert [row["end"] for row in read_rows(old)] == [0.5, 0.75]
