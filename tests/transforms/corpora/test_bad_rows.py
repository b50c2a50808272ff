"""One bad row of a manifest fails alone, and a cell that is no time is never taken for empty."""

import io
import math
import re
import zipfile

import pytest

from kpfcp_core import InputError
from tests.corpora import dry, lines, noise, table, write_files
from tests.support import read_rows_by_id
from tests.transforms.corpora.support import make_workbook
from transforms.corpora.discovery.search import find_inputs

HEADER = ["id", "path", "start", "end", "channel"]


def read_items(folder, name, content):
    return find_inputs([str(write_files(folder, {name: content}) / name)]).items


def write_manifest(extension, rows):
    if extension == "xlsx":
        return make_workbook([["My list"], HEADER, *rows])
    if extension == "jsonl":
        return lines(*(dict(zip(HEADER, row, strict=True)) for row in rows))
    rows = [["" if x is None else str(x) for x in row] for row in [HEADER, *rows]]
    if extension == "parquet":
        return table({name: values for name, *values in zip(*rows, strict=True)})
    return "".join(";".join(row) + "\n" for row in rows)


@pytest.mark.parametrize("extension", ["csv", "jsonl", "xlsx", "parquet"])
@pytest.mark.parametrize(
    ("cells", "cause"),
    [
        (["a.wav", -0.01, 1, 0], "the start .*not a positive"),
        (["a.wav", 1.5, 1.5, 0], "is not after the start"),
        (["a.wav", "#N/A", None, 0], "the start '#N/A'"),
        (["a.wav", 0, "#REF!", 0], "the end '#REF!'"),
        (["a.wav", "=D3", None, 0], "the start '=D3"),
        (["a.wav", "nan", None, 0], "the start 'nan'"),
        (["a.wav", True, None, 0], "the start .?(?i:true)"),
        (["a.wav", "1 2", None, 0], "the start '1 2'"),
        (["a.wav", "1,234", None, 0], "could mean"),
        (["a.wav", 0, 1, "#VALUE!"], "the channel '#VALUE!'"),
        (["a.wav", 0, 1, -1], "the channel"),
        ([None, 0, 1, 0], "has no `path`"),
    ],
)
def test_a_bad_cell_fails_its_row_and_no_other(tmp_path, extension, cells, cause):
    rows = [["a", "a.wav", 0.5, 1, 0], ["b", *cells], ["c", "a.wav", 1, 2.5, 1]]
    a, b, c = read_items(tmp_path, f"l.{extension}", write_manifest(extension, rows))
    assert [(x.id, x.start_s, x.duration_s, x.channel, x.problem) for x in (a, c)] == [
        ("a", 0.5, 0.5, 0, None),
        ("c", 1, 1.5, 1, None),
    ]
    place = {"csv": "line 3", "jsonl": "line 2", "xlsx": "row 4", "parquet": "row 2"}[extension]
    assert b.id == "b" and re.search(f"l.{extension}, {place}.*{cause}", b.problem)
    assert c.row == (2 if extension == "parquet" else 0)


@pytest.mark.parametrize(
    ("name", "content", "cause"),
    [
        ("l.csv", "path,text\nb.wav,oh, no\na.wav,one\n", "line 2 has 3 cells"),
        ("l.csv", "path,duration\nb.wav,0\na.wav,1\n", "line 2: the duration 0"),
        ("l.csv", "path,end,duration\nb.wav,1,5\na.wav,1,1\n", "line 2: .*disagree"),
        ("l.csv", "path;start\nb.wav;1.234\na.wav;0,5\n", "line 2: .*could mean"),
        ("l.jsonl", '{"path": "b.w\n{"path": "a.wav"}\n', "line 1 is not one JSON"),
        ("l.json", '{"audio_filepath": "b\n{"audio_filepath": "a.wav"}\n', "line 1 is not one"),
        ("l.jsonl", lines({"path": []}, {"path": ["a.wav"]}), "line 1 has no"),
        ("l.parquet", table({"path": ["b", "a.wav"], "start": [{"s": 1}, None]}), "row 1: the"),
        ("l.parquet", table({"path": ["b", "a.wav"], "start": [math.nan, 1]}), "row 1: the start"),
    ],
)
def test_a_bad_first_line_fails_alone(tmp_path, name, content, cause):
    bad, good = read_items(tmp_path, name, content)
    assert re.search(cause, bad.problem) and (good.id, good.problem) == ("a", None)


@pytest.mark.parametrize(
    "files",
    [
        {"metadata.csv": "file_name,text\na.wav,one\nb.wav,oh, no\n"},
        {"dev.tsv": "client_id\tpath\tsentence\ns\ta.wav\tone\ns\tb.wav\toh\tno\n"},
    ],
    ids=["audiofolder", "Common Voice"],
)
def test_a_bad_line_of_a_folders_metadata_fails_its_audio(tmp_path, files):
    folder = "clips/" if "dev.tsv" in files else ""
    write_files(tmp_path, files | {f"{folder}a.wav": b"", f"{folder}b.wav": b""})
    good, bad = find_inputs([str(tmp_path)]).items
    assert "one" in good.columns.values() and not good.problem and "line 3 has" in bad.problem


def test_what_is_wrong_with_a_whole_manifest_still_stops_the_job(tmp_path):
    with pytest.raises(InputError, match="line 1 has no `path`"):
        read_items(tmp_path, "l.jsonl", lines({"name": "a"}, {"name": "b"}))
    with pytest.raises(InputError, match=r"line 3.*could mean"):
        read_items(tmp_path, "l.csv", 'path,start\na.wav,1\nb.wav,"1,234"\n')


def replace_in_sheets(workbook, old, new):
    with zipfile.ZipFile(io.BytesIO(workbook)) as source:
        parts = {name: source.read(name) for name in source.namelist()}
    assert any(re.search(old, data) for data in parts.values())
    with zipfile.ZipFile(file := io.BytesIO(), "w") as target:
        for name, data in parts.items():
            target.writestr(name, re.sub(old, new, data))
    return file.getvalue()


@pytest.mark.parametrize(
    ("stored", "start", "fails"),
    [
        (b"><f>X1</f><v>1.5</v>", 1.5, False),
        (b' t="str"><f>X1</f><v></v>', None, False),  # its result is the empty text
        (b' t="e"><f>X1</f><v>#DIV/0!</v>', None, True),
        (b"><f>X1</f><v>0</v>", None, True),  # as XlsxWriter stores any formula
    ],
)
def test_a_formula_counts_by_its_stored_value(tmp_path, stored, start, fails):
    book = make_workbook([["path", "start"], ["a.wav", 1], ["b.wav", "=X1"]])
    book = replace_in_sheets(book, rb"><f>X1</f><v ?(/>|></v>)", stored)
    _, item = read_items(tmp_path, "l.xlsx", book)
    assert (item.start_s, bool(item.problem)) == (start, fails)


def test_errors_that_choose_no_audio_fail_no_row(tmp_path):
    rows = [["path", "start", "note"], ["a.wav", 1, "#N/A"], [None, "#VALUE!", "#N/A"]]
    [item] = read_items(tmp_path, "l.xlsx", make_workbook(rows))
    assert (item.problem, item.columns) == (None, {"start": 1, "note": ""})


@pytest.mark.parametrize(
    "bad",
    [
        lines({"path": "a.wav", "start": "soon", "end": "later"}),
        lines({"path": "a.wav", "start": 1, "end": -0.5}),
        lines({"start": 1, "end": 2}),
        '{"path": "a.wav", "sta\n',
    ],
)
def test_a_corrected_row_replaces_its_failure(tmp_path, bad):
    first, second = (lines({"path": "a.wav", "start": x, "end": x + 1}) for x in (0, 1))
    source = write_files(tmp_path, {"a.wav": noise(0, 2), "l.jsonl": first + bad}) / "l.jsonl"
    rows, printed = dry(tmp_path / "out", source, status=1)
    assert list(rows) == ["a"] and "l.jsonl, line 2" in printed
    source.write_text(first + second)
    rows, printed = dry(tmp_path / "out", source)
    assert {name: row["start"] for name, row in rows.items()} == {"a": 0, "a~2": 1}
    assert "1 done, 0 failed, 1 already done" in printed and "Warning" not in printed
    assert not read_rows_by_id(tmp_path / "out", "failures")
