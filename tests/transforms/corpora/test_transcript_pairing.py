"""A transcript goes to its own audio. A guess is announced, and an ambiguity stops the job."""

import gzip
import json

import pytest

from kpfcp_core import InputError
from tests.corpora import dry, lines, noise, tar, write_files
from tests.transforms.corpora.support import export
from transforms.corpora.discovery.search import find_inputs

KETTLE, GATE = "The kettle is on.", "Shut the gate, please."


def scan(path):
    inputs = find_inputs([str(path)])
    return inputs.items, " ".join(x for x in inputs.notes if x.startswith("Warning"))


def write_table(folder, *rows):
    table = "".join(f"u{i}|{row}\n" for i, row in enumerate(rows))
    files = {f"wavs/u{i}.wav": b"" for i in range(len(rows))}
    return write_files(folder, files | {"metadata.csv": table})


@pytest.mark.parametrize("name", ["", "metadata.csv"])
@pytest.mark.parametrize(
    ("rows", "text", "speaker", "is_guess"),
    [
        ([KETTLE, GATE], KETTLE, None, False),
        ([f"|{KETTLE}", f"|{GATE}"], KETTLE, None, False),
        (["In 1455|In fourteen fifty-five", "Dr. No|Doctor No"], "In 1455", None, False),
        (["7|seven", "12|twelve"], "7", None, False),
        (["7|sieben", "8|acht", "7|sieben"], "7", None, False),
        (["开灯|kai1 deng1 ba5 ba5", "关灯|guan1 deng1 ba5 ba5"] * 2, "开灯", None, False),
        (["卡尔普陪外孙玩|ka2 er2 pu3 pei2 wai4 sun1 wan2"], "卡尔普陪外孙玩", None, False),
        ([f"{KETTLE}|ðə kɛtl ɪz ɒn."], KETTLE, None, False),  # noqa: RUF001
        ([f"ann|{KETTLE}", f"ann|{GATE}"], KETTLE, "ann", False),
        (["0|yes", "0|no", "1|up", "1|down"], "yes", "0", False),
        (
            ["The Rev. A. B. Smith|One.", "The Rev. A. B. Smith|Two."],
            "One.",
            "The Rev. A. B. Smith",
            False,
        ),
        (['ann|"A ""bar"" | here."', f"ann|{GATE}"], 'A "bar" | here.', "ann", False),
        ([f"spk1|{KETTLE}", f"spk2|{GATE}"], KETTLE, "spk1", True),
        ([f"0|{KETTLE}", "1|Shut the one gate."], KETTLE, "0", True),
        (["张三|今天天气很好", "李四|我们出去走走"], "今天天气很好", "张三", True),
        ([f"{KETTLE}|ann", f"{GATE}|bob"], KETTLE, "ann", True),
        ([f"ann|en|{KETTLE}", f"ann|en|{GATE}"], KETTLE, "ann", True),
        ([f"ann|{KETTLE}|1 20 3 4", f"bob|{GATE}|1 5 9 9"], KETTLE, "ann", True),
    ],
)
def test_a_table_without_a_header_gives_text_and_speaker(
    tmp_path, name, rows, text, speaker, is_guess
):
    items, warnings = scan(write_table(tmp_path, *rows) / name)
    assert (items[0].columns["text"], items[0].columns.get("speaker")) == (text, speaker)
    assert not any(item.problem for item in items)
    assert "guessed" in warnings if is_guess else not warnings


@pytest.mark.parametrize("name", ["", "metadata.csv"])
@pytest.mark.parametrize(
    ("rows", "line"),
    [
        (["alice|hello", "bob|world"], 1),
        ([*[f"{x}|{x}" for x in ("A.", "B.", "C.")], f"ann|{KETTLE}", f"ann|{GATE}"], 5),
    ],
)
def test_ambiguous_columns_stop_at_their_line(tmp_path, name, rows, line):
    with pytest.raises(InputError, match=rf"metadata.csv: line {line} .*add a header"):
        scan(write_table(tmp_path, *rows) / name)


@pytest.mark.parametrize("name", ["", "metadata.csv"])
def test_a_stray_bar_fails_its_line_and_does_not_shorten_the_text(tmp_path, name):
    items, _ = scan(write_table(tmp_path, KETTLE, "Either this | or that.", GATE) / name)
    assert ["line 2" in (item.problem or "") for item in items] == [False, True, False]


@pytest.mark.parametrize(
    "files",
    [
        {"wavs/a.wav": b"", "metadata.csv": "a|One.\na|Two.\n"},
        {
            "a.wav": b"",
            "metadata.csv": "audio_file|text\na.wav|One.\n",
            "metadata_2.csv": "audio_file|text\na.wav|Two.\n",
        },
        {"1-2-3.flac": b"", "1-2.trans.txt": "1-2-3 ONE\n1-2-3 TWO\n"},
        {
            "x/a.wav": b"",
            "metadata.csv": "file_name,text\nx/a.wav,1\n",
            "x/metadata.csv": "file_name,text\na.wav,2\n",
        },
        {"wav.scp": "a 1.wav\na 2.wav\n", "text": "a one\n"},
        {"wav.scp": "r 1.wav\n", "segments": "a r 0 1\na r 1 2\n", "text": "a one\n"},
    ],
)
def test_two_transcripts_for_one_file_or_two_files_for_one_stop(tmp_path, files):
    with pytest.raises(InputError, match=r"line 2 .*transcript"):
        scan(write_files(tmp_path, files))


@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize(
    ("members", "texts", "warning"),
    [
        ("t.1.wav t.1.txt t.2.wav t.2.txt t.txt", ["t.1.txt", "t.2.txt"], "t.txt"),
        ("t.1.wav t.1.txt t.2.wav t.txt", ["t.1.txt", None], "no transcript"),
        ("t.1.wav t.1.json t.txt", ["t.1.json"], "t.txt"),
        ("t.1.wav t.3.json t.2.wav t.2.txt", [None, "t.2.txt"], "t.3.json"),
        ("t.1.wav t.1.wav.txt t.2.wav t.2.wav.txt", ["t.1.wav.txt", "t.2.wav.txt"], ""),
        ("u.far.wav u.near.wav u.txt", ["u.txt", "u.txt"], "several audio files"),
        ("u.near.wav u.txt u.json", ["u.txt"], ""),
        ("u.wav u.lab u.txt", ["u.txt"], "two different transcripts"),
    ],
)
def test_an_archives_transcripts_go_by_the_longest_name(tmp_path, order, members, texts, warning):
    contents = {x: json.dumps({"text": x}) if "json" in x else x for x in members.split()[::order]}
    archive = tar({name: content.encode() for name, content in contents.items()})
    items, warnings = scan(write_files(tmp_path, {"a.tar": archive}) / "a.tar")
    assert [(x.columns or {}).get("text") for x in sorted(items, key=lambda x: x.id)] == texts
    assert warning in warnings if warning else not warnings


def test_joined_shards_pair_each_repeated_name_in_order(tmp_path):
    def pack(*members):
        return b"".join(tar({name: data})[:1024] for name, data in members) + bytes(1024)

    samples = [("0.wav", b"x"), ("0.txt", b"one"), ("0.wav", b"y"), ("0.txt", b"two")]
    write_files(tmp_path, {"a.tar": pack(*samples), "b.tar": pack(*samples[:3])})
    assert [item.columns["text"] for item in scan(tmp_path / "a.tar")[0]] == ["one", "two"]
    with pytest.raises(InputError, match=r"1 of 0\.txt, for 2 audio files"):
        scan(tmp_path / "b.tar")


def write_cut(folder, *supervisions):
    """Write the cut from 3 s to 5 s, with supervisions as (start, duration, text, more fields)."""
    sources = [{"type": "file", "channels": [0], "source": "a.wav"}]
    cut = {"id": "c", "start": 3, "duration": 2, "type": "MonoCut"}
    cut["recording"] = {"id": "r", "sources": sources, "sampling_rate": 16_000}
    cut["supervisions"] = [
        {"id": text, "start": start, "duration": duration, "text": text, "speaker": text[0]} | more
        for start, duration, text, more in supervisions
    ]
    return write_files(folder, {"a.wav": noise(0, 6), "cuts.jsonl": lines(cut)}) / "cuts.jsonl"


def align(*starts):
    return {"alignment": {"word": [[f"w{i}", x, 0.4, None] for i, x in enumerate(starts)]}}


@pytest.mark.parametrize(
    ("supervisions", "text", "speaker", "is_guess"),
    [
        ([(-2.95, 3, "first", {}), (0, 2, "reply", {})], "reply", "r", True),
        ([(0, 1.9, "first", {}), (1.95, 1, "reply", {})], "first", "f", True),
        ([(-0.05, 2.1, "whole", {})], "whole", "w", False),
        ([(-0.5, 2, "most", {})], "most", "m", True),
        ([(-2, 30, "long", {})], None, "l", True),
        ([(-2, 1, "before", {}), (0, 1, "in", {})], "in", "i", False),
        ([(-1, 2, "One, two three.", align(2.1, 2.9, 3.5))], "two three.", "O", False),
        ([(-1.5, 2, "Moved by Shar.", align(12.1, 12.9, 13.5))], None, None, True),
    ],
)
def test_a_cut_gets_only_the_words_that_it_holds(tmp_path, supervisions, text, speaker, is_guess):
    [item], warnings = scan(write_cut(tmp_path, *supervisions))
    assert (item.columns["text"], item.columns["speaker"]) == (text, speaker)
    assert "is a guess, as of c" in warnings if is_guess else not warnings


def test_an_export_keeps_lhotses_mark_of_a_partial_supervision(tmp_path):
    dry(tmp_path / "dry", write_cut(tmp_path, (-2.95, 3, "first", {}), (0, 2.05, "reply", {})))
    export(tmp_path / "dry", tmp_path / "x", "lhotse")

    def read(kind):
        return list(
            map(
                json.loads,
                gzip.decompress((tmp_path / f"x/{kind}.jsonl.gz").read_bytes()).splitlines(),
            )
        )

    def summarise(supervisions):
        return [(x["start"], x["duration"], x.get("text")) for x in supervisions]

    assert summarise(read("cuts")[0]["supervisions"]) == [(-2.95, 3, "first"), (0, 2, "reply")]
    assert summarise(read("supervisions")) == [(0, 0.05, None), (0, 2, "reply")]
