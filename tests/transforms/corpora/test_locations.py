"""An item's location says where its audio is, before and after the item is stored."""

import json

import pytest

from schemas.records import ArchiveMember, AudioFile, Item, MicrophoneFiles, TableCell, encode_items
from tests.corpora import cells, lines, table, tar, write_files
from transforms.corpora.discovery.search import find_inputs

FILES = {
    "a.wav": b"",
    "a.tar": tar({"u.wav": b"abc"}),
    "cells.parquet": table({"speech": cells(0, 1)}),
    "paths.parquet": table({"path": ["a.wav"]}),
    "member.csv": "path\na.tar#u.wav\n",
    "cell.csv": "path\ncells.parquet#1\n",
    "array.jsonl": lines({"path": ["a.wav", "b.wav"]}),
}


@pytest.mark.parametrize("name", FILES)
def test_each_kind_of_input_has_its_location(tmp_path, name):
    member = ArchiveMember(f"{tmp_path}/a.tar", (512, 3, 0, None, 0))
    cell = TableCell(f"{tmp_path}/cells.parquet", 1, "speech")
    expected = {
        **dict.fromkeys(["a.wav", "paths.parquet"], AudioFile(f"{tmp_path}/a.wav")),
        **dict.fromkeys(["a.tar", "member.csv"], member),
        **dict.fromkeys(["cells.parquet", "cell.csv"], cell),
        "array.jsonl": MicrophoneFiles(tuple((f"{tmp_path}/{x}.wav", None) for x in "ab")),
    }
    item = find_inputs([str(write_files(tmp_path, FILES) / name)]).items[-1]
    [stored] = map(json.loads, encode_items([item]))
    assert item.location == Item(**stored).location == expected[name]
