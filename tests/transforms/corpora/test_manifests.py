import json
import os
import shutil

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import soundfile as sf

from kpfcp_core import InputError
from tests.support import RATE, decode_cell, read_rows_by_id, run_cli_without_beam
from transforms.corpora.discovery.search import find_inputs

CLEAN = """path,id,start,duration,speaker,text
s0/u00.wav,007,0.25,0.5,Zoë,5 € each
s1/u01.wav,8,,,02,
"""
SEMICOLONS = CLEAN.replace(",", ";").replace("0.25;0.5", "0,25;0,5")
VARIANTS = {
    "bom": CLEAN.encode("utf-8-sig"),
    "utf16": CLEAN.replace(",", "\t").encode("utf-16"),
    "utf16 without a mark": CLEAN.encode("utf-16-le"),
    "cp1252": CLEAN.replace("\n", "\r\n").encode("cp1252"),
    "semicolons": SEMICOLONS.encode(),
    "sep": f"sep=;\n{SEMICOLONS}".encode(),
    "quoted commas": CLEAN.replace("0.25,0.5", '"0,25" ,"0,5"').encode(),
    "capitals": (CLEAN[:36].upper() + CLEAN[36:]).encode(),
    "spaces": CLEAN.replace(",", " , ").encode(),
    "empty rows": CLEAN.replace("\n", "\n\n,,,,,\n").encode(),
    "empty columns": CLEAN.replace("\n", ",,\n").encode(),
    "title": f"My corpus, 2nd try\n\n{CLEAN}".encode(),
    "backslashes": CLEAN.replace("/", "\\").encode(),
    "old mac": CLEAN.replace("\n", "\r").encode(),
    "clock": CLEAN.replace("0.25", "0:00:00.25").encode(),
}


@pytest.fixture
def folder(tmp_path, corpus):
    return shutil.copytree(corpus, tmp_path / "corpus")


def write_and_scan(folder, name, content):
    (folder / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return find_inputs([str(folder / name)])


def run(folder, name, *options, status=0):
    out = folder.parent / "out"
    printed = run_cli_without_beam(
        "dereverb", folder / name, "-o", out, "--method", "observed", *options, status=status
    )
    return out, printed


def test_a_manifest_selects_segments_and_keeps_its_columns(folder):
    write_and_scan(folder, "list.csv", CLEAN)
    rows = read_rows_by_id(run(folder, "list.csv")[0])
    assert [(x["speaker"], x["start"]) for x in rows.values()] == [("Zoë", 0.25), ("02", None)]
    assert np.array_equal(
        decode_cell(rows["007"]["audio"]), sf.read(folder / "s0/u00.wav")[0][4000:12000]
    )
    assert rows["8"]["duration_s"] == 1


@pytest.mark.parametrize("name", VARIANTS)
def test_a_spreadsheets_manifest_equals_the_clean_one(folder, name):
    assert write_and_scan(folder, "list.CSV", VARIANTS[name]) == write_and_scan(
        folder, "list.CSV", CLEAN
    )


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("a.csv", 'path,start\n\na.wav,"1,234"\n', r"line 3.*1234 s or 1\.234 s"),
        ("a.csv", "path,start\na.wav,0,5\n", "line 2 has 3 cells"),
        ("a.csv", "path,start\na.wav,soon\n", "line 2.*'soon'"),
        ("a.csv", "path,duration\na.wav,-1\n", "line 2.*positive"),
        ("a.csv", 'path,text\na.wav,"oops\nb.wav,x\n', "line 2.*quote"),
        ("a.csv", "path,id\n,x\n", "line 2 has no `path`"),
        ("a.csv", "file,id\na.wav,x\n", "no column is named `path`"),
        ("a.csv", "path,id,ID\na.wav,x,y\n", "'id' twice"),
        ("a.csv", "path\né.wav\n".encode() + "é.wav\n".encode("cp1252"), "line 2 is UTF-8"),
        ("a.csv", b"path\n" + "шлюпки".encode("cp1251"), "line 2 is neither"),
        ("a.csv", "path\n", "no audio"),
        ("a.jsonl", '{\n"path": "a.wav"\n}\n', "line 1 is not one JSON"),
        ("a.parquet", "PAR1", "not a whole Parquet"),
    ],
)
def test_what_is_unclear_names_the_file_the_line_and_the_cause(folder, name, content, message):
    with pytest.raises(InputError, match=message) as caught:
        write_and_scan(folder, name, content)
    assert name in str(caught.value)


def test_a_tsv_may_hold_bare_quotes(folder):
    texts = ['"Hello," she said', '"open', 'a 5" nail']
    content = "path\ttext\n" + "".join(f"s0/u00.wav\t{text}\n" for text in texts)
    assert [x.columns["text"] for x in write_and_scan(folder, "a.tsv", content).items] == texts


def test_json_lines_keep_their_types(folder):
    lines = [
        {
            "audio_filepath": "s0/u00.wav",
            "offset": 0.5,
            "duration": 0.25,
            "n": 1,
            "source": "radio",
            "any": 1,
        },
        {"audio_filepath": str(folder / "s1/u01.wav"), "duration": 1.0, "tags": ["a"], "any": "x"},
    ]
    write_and_scan(folder, "nemo.json", "\n".join(map(json.dumps, lines)))
    first, second = read_rows_by_id(run(folder, "nemo.json")[0]).values()
    assert (first["id"], first["duration_s"], first["n"], first["input_source"]) == (
        "s0/u00",
        0.25,
        1,
        "radio",
    )
    assert (second["id"], second["tags"], second["n"], second["any"]) == (
        "s1/u01",
        ["a"],
        None,
        "x",
    )


def test_a_list_of_paths_reports_a_missing_file(folder):
    write_and_scan(folder, "files.txt", 's0/u00.wav\n\n"s1/u01.wav"\ngone.wav\n')
    out, _ = run(folder, "files.txt", status=1)
    assert list(read_rows_by_id(out)) == ["s0/u00", "s1/u01"]
    assert "No such file" in read_rows_by_id(out, "failures")["gone"]["reason"]


def test_kaldi_pipes_are_refused_and_never_run(folder):
    write_and_scan(folder, "wav.scp", f"one s0/u00.wav\ntwo touch {folder}/ran |\n")
    out, printed = run(folder, "wav.scp", status=1)
    assert list(read_rows_by_id(out)) == ["one"]
    assert "two" in printed
    assert "pipe command" in read_rows_by_id(out, "failures")["two"]["reason"]
    assert not (folder / "ran").exists()


def test_parquet_with_an_audio_column(folder):
    cells = [{"bytes": (folder / "s0/u00.wav").read_bytes(), "path": "x/007.wav"}]
    cells += [{"bytes": None, "path": "s1/u01.wav"}, None]
    table = pa.table({"speech": cells, "year": pa.array([1, 2, 3], pa.int8())})
    pq.write_table(table, folder / "hf.parquet", row_group_size=2)
    out, _ = run(folder, "hf.parquet", status=1)
    assert {k: v["year"] for k, v in read_rows_by_id(out).items()} == {"x/007": 1, "s1/u01": 2}
    assert pq.read_schema(next(out.glob("audio/*"))).field("year").type == pa.int8()
    assert "empty" in read_rows_by_id(out, "failures")["hf/2"]["reason"]


@pytest.mark.parametrize("container", ["parquet", "flac"])
def test_our_own_dataset_is_an_input(folder, container):
    write_and_scan(folder, "list.csv", CLEAN)
    out, _ = run(folder, "list.csv", "--format", container)
    run_cli_without_beam("dereverb", out, "-o", folder / "again", "--method", "observed")
    row = read_rows_by_id(folder / "again")["007"]
    assert (row["speaker"], row["duration_s"], row["start"]) == ("Zoë", 0.5, 0.25)
    assert not [name for name in row if name.startswith("input_")]


@pytest.mark.parametrize("container", ["parquet", "wav"])
def test_ids_never_collide_or_escape(folder, container):
    ids = ["a", "a", "a~2", "A", "../x", "__/x", "/etc/x", "..", "a/../../b", "c\\..\\d", "y" * 400]
    write_and_scan(
        folder, "l.jsonl", "\n".join(json.dumps({"path": "s0/u00.wav", "id": x}) for x in ids)
    )
    before = set(folder.parent.rglob("*"))
    out, _ = run(folder, "l.jsonl", "--format", container)
    run_cli_without_beam("export", out, "-o", out / "files")
    assert len(read_rows_by_id(out, "audio" if container == "parquet" else "index")) == len(ids)
    for subfolder in ["files", "audio"][: 1 + (container == "wav")]:
        assert len(list((out / subfolder).rglob("*.wav"))) == len(ids)
    assert all(path.is_relative_to(out) for path in set(folder.parent.rglob("*")) - before)


def test_a_folder_as_people_keep_it(tmp_path, corpus):
    folder = tmp_path / "a [b]"
    (folder / "sub").mkdir(parents=True)
    for name in [
        "a.wav",
        "a.flac",
        "sub/Take 1.2 (é) [x].WAV",
        "._a.wav",
        os.fsdecode(b"caf\xe9.wav"),
    ]:
        shutil.copy(corpus / "s0/u00.wav", folder / name)
    (folder / "a.txt").write_text("words")
    (folder / "linked").symlink_to(corpus / "s1")
    (folder / "sub" / "loop").symlink_to(folder)
    for _ in range(2):  # the second time, the output lies inside the input
        printed = run_cli_without_beam(
            "dereverb", folder, "-o", folder / "out", "--format", "wav", "--method", "observed"
        )
        assert "10 inputs" in printed
        assert "passed over, as not audio: 2" in printed
    assert {"a", "a~2", "sub/Take 1.2 (é) [x]", "linked/u01"} < set(
        read_rows_by_id(folder / "out", "index")
    )
    assert [item.id for item in find_inputs([f"{folder}/*.flac"]).items] == ["a"]
    assert sf.info(folder / "out/audio/sub/Take 1.2 (é) [x].wav").samplerate == RATE


def test_globs_and_repeats(corpus):
    items = find_inputs([f"{corpus}/**/u0[0-2].wav", str(corpus / "s0/u00.wav")]).items
    assert [item.id for item in items] == ["s0/u00", "s0/u02", "s1/u01"]
    assert len(find_inputs([f"{corpus}/s*"]).items) == 12
