"""In a rerun after a manifest was edited, an edit replaces its row, and nothing else does."""

import shutil

import numpy as np
import pytest

from tests.corpora import dry, kaldi, lines, noise, table, write_files
from tests.support import RATE, decode_cell

AUDIO = noise(0, 9)
ROWS = [(0, 1, "one"), (2, 1, "two"), (4, 1, "three")]


def format_csv(header, rows):
    return header + "\n" + "".join(",".join(map(str, row)) + "\n" for row in rows)


def to_columns(rows):
    start, duration, text = zip(*rows, strict=True)
    return {"path": ["r.wav"] * len(rows), "start": start, "duration": duration, "text": text}


FORMS = {
    "duration.csv": lambda rows: format_csv(
        "path,start,duration,text", [("r.wav", *x) for x in rows]
    ),
    "end.csv": lambda rows: format_csv(
        "path,start_s,end_s,text", [("r.wav", at, at + span, text) for at, span, text in rows]
    ),
    "nemo.json": lambda rows: lines(
        *(
            {"audio_filepath": "r.wav", "offset": at + 0.0, "duration": span + 0.0, "text": text}
            for at, span, text in rows
        )
    ),
}
EDITS = {
    "duration": [ROWS[0], (2, 1.5, "two"), ROWS[2]],
    "offset": [ROWS[0], (6, 1, "two"), ROWS[2]],
    "text": [ROWS[0], (2, 1, "too"), ROWS[2]],
    "times and text": [ROWS[0], (2.25, 1.25, "too"), ROWS[2]],
    "duration and order": [ROWS[2], (2, 0.5, "two"), ROWS[0]],
    "every offset": [(2, 1, "one"), (4, 1, "two"), (6, 1, "three")],
    "every text": [(0, 1, "two"), (2, 1, "three"), (4, 1, "four")],
}


@pytest.fixture
def run(tmp_path):
    """Write the given manifests beside `r.wav`, and run the job on them."""
    write_files(tmp_path, {"r.wav": AUDIO})

    def run(manifests, *options, status=0):
        write_files(tmp_path, manifests)
        return dry(tmp_path / "out", *(tmp_path / x for x in manifests), *options, status=status)

    return run


def assert_holds(stored, rows):
    """Assert that the dataset has just these rows, each with its own part of the recording."""
    assert sorted(row["text"] for row in stored.values()) == sorted(text for *_, text in rows)
    audio = {row["text"]: decode_cell(row["audio"]) for row in stored.values()}
    for at, span, text in rows:
        assert np.array_equal(audio[text], AUDIO[round(at * RATE) : round((at + span) * RATE)])


@pytest.mark.parametrize("edit", EDITS)
@pytest.mark.parametrize("form", FORMS)
def test_an_edit_replaces_its_row_in_a_manifest_with_no_ids(run, form, edit):
    before, _ = run({form: FORMS[form](ROWS)})
    after, printed = run({form: FORMS[form](EDITS[edit])})
    assert_holds(after, EDITS[edit])
    assert after.keys() == before.keys() and "--prune" not in printed
    assert f": {len(set(EDITS[edit]) - set(ROWS))} done" in printed
    assert "0 done" in run({form: FORMS[form](EDITS[edit])})[1]


def test_an_edit_replaces_its_row_in_a_parquet_manifest(run):
    run({"l.parquet": table(to_columns([(x + 0.0, 1.0, text) for x, _, text in ROWS]))})
    edited = [(4.0, 1.0, "three"), (2.25, 1.25, "two"), (0.0, 1.0, "won")]
    assert_holds(run({"l.parquet": table(to_columns(edited))})[0], edited)


@pytest.mark.parametrize("form", FORMS)
def test_reordering_does_nothing_again(run, form):
    before, _ = run({form: FORMS[form](ROWS)})
    after, printed = run({form: FORMS[form](ROWS[::-1])})
    assert after == before and "0 done, 0 failed, 3 already done" in printed


@pytest.mark.parametrize("removed", range(3))
@pytest.mark.parametrize("form", FORMS)
def test_an_unrelated_row_does_not_replace_one_that_was_removed(run, form, removed):
    run({form: FORMS[form](ROWS)})
    rows = [*ROWS[:removed], (7, 1, "new"), *ROWS[removed + 1 :]]
    stored, printed = run({form: FORMS[form](rows)})
    assert_holds(stored, [*rows, ROWS[removed]])
    assert "Warning: the dataset keeps the rows of 1 input " in printed and "--prune" in printed
    assert_holds(run({form: FORMS[form](rows)}, "--prune")[0], rows)


def test_another_folders_file_of_the_same_name_is_not_an_edit(run, tmp_path):
    write_files(tmp_path, {f"{x}/1.wav": noise(x, x / 10) for x in (1, 2)})
    (tmp_path / "lists").mkdir()
    for folder in (1, 2):
        stored, printed = run({"lists/l.txt": f"{tmp_path}/{folder}/1.wav\n"})
    assert list(stored) == ["1", "1~2"] and "--prune" in printed


def test_a_row_with_an_id_is_replaced_whatever_else_changes(run, tmp_path):
    write_files(tmp_path, {"other/r.wav": noise(1, 9)})
    run({"l.csv": "id,path,start,duration,text\nr,other/r.wav,0,1,old\nr~2,r.wav,8,1,gone\n"})
    stored, _ = run({"l.csv": "id,path,start,duration,text\nr,r.wav,4,2,new\nr~3,r.wav,8,1,x\n"})
    assert_holds(stored, [(4, 2, "new"), (8, 1, "gone"), (8, 1, "x")])
    assert stored["r"]["text"] == "new"


def test_a_corrected_segment_of_kaldis_replaces_its_row(tmp_path):
    folder = kaldi(tmp_path / "in")
    dry(tmp_path / "out", folder)
    write_files(folder, {"segments": "s1-b r1 0.0 0.25\n"})
    stored, _ = dry(tmp_path / "out", folder, "--prune")
    assert {name: row["duration_s"] for name, row in stored.items()} == {"s1-b": 0.25}


def with_id(*row):
    return format_csv("id,path,start,duration,text", [(0, "r.wav", *row)])


@pytest.mark.parametrize("together", [False, True])
def test_two_manifests_that_use_one_id_keep_a_row_each(run, together):
    a, b = {"a.csv": with_id(*ROWS[0])}, {"b.csv": with_id(*ROWS[1])}
    for manifests in [a | b] if together else [a, b]:
        first, _ = run(manifests)
    assert {name: row["text"] for name, row in first.items()} == {"0": "one", "0~2": "two"}
    for manifests in (a, b, b | a, a | b, b):
        stored, printed = run(manifests, "--prune")
        assert stored == first and ": 0 done" in printed
    assert_holds(run({"b.csv": with_id(5, 2, "2")})[0], [ROWS[0], (5, 2, "2")])
    assert_holds(run(a | {"b.csv": with_id(7, 1, "b")})[0], [ROWS[0], (7, 1, "b")])


def test_a_renamed_manifest_keeps_its_rows_and_can_then_be_edited(run, tmp_path):
    write = FORMS["duration.csv"]
    run({"a.csv": write(ROWS)})
    shutil.move(tmp_path / "a.csv", tmp_path / "b.csv")
    assert "3 already done" in run({"b.csv": write(ROWS)})[1]
    assert_holds(run({"b.csv": write(EDITS["duration"])})[0], EDITS["duration"])
