"""Subtitles, RTTM, STM and TextGrid beside a recording."""

import numpy as np
import pytest
import soundfile as sf

from kpfcp_core.errors import InputError
from tests.corpora import write_files
from tests.support import RATE, decode_cell, read_rows, read_rows_by_id, run_cli_without_beam
from transforms.corpora.discovery.input_set import ReaderPolicy
from transforms.corpora.discovery.search import find_inputs, pair_with_references

SRT = """1
00:00:00,500 --> 00:00:01,250
[Ann]: <i>Café</i>
{\\an8}"noir" & tea

2
00:00:01,500 --> 00:00:02,000 X1:40 X2:600
[Bo]: 42
"""
VTT = """WEBVTT - a title
Kind: captions

NOTE this is not
a cue

STYLE
::cue { color: red }

first
00:00.500 --> 00:01.250 align:start
<v.loud Ann>Café <00:00.900><b>"noir"</b> &amp; tea</v>

00:01.250 --> 00:01.500

00:01.500 --> 00:02.000
<v Bo>42
"""
STM = """;; a comment
other 1 Ann 0.5 1.25 <o,f0,female> Café "noir" & tea
other 1 inter_segment_gap 1.25 1.5 <o,,unknown> ignore_time_segment_in_scoring
other 1 Bo 1.5 2 42
"""
RTTM = """SPKR-INFO talk 1 <NA> <NA> <NA> unknown Ann <NA> <NA>
SPEAKER talk 1 0.500 0.750 <NA> <NA> Ann <NA> <NA>
SPEAKER\ttalk\t1\t1.5\t0.5\t<NA>\t<NA>\tBo\t<NA>
"""
TEXTGRID = """File type = "ooTextFile"
Object class = "TextGrid"

xmin = 0
xmax = 3
tiers? <exists>
size = 4
item []:
    item [1]:
        class = "IntervalTier"
        name = "Bo"
        xmin = 0
        xmax = 3
        intervals: size = 2
        intervals [1]:
            xmin = 0
            xmax = 1.5
            text = ""
        intervals [2]:
            xmin = 1.5
            xmax = 2
            text = "42"
"IntervalTier" "Ann" 0 3 1 ! the short form, and 1 comment
0.5 1.25 "Café
""noir"" & tea"
"TextTier" "bell" 0 3 1 0.9 "ding"
"IntervalTier" "Ann - words" 0 3 1 0.5 0.7 "Café"
"""
ALIGNMENT = '"ooTextFile" "TextGrid" 0 3 <exists> 1 "IntervalTier" "words" 0 3 1 0.5 0.7 "hi"'
FILES = {"srt": SRT, "vtt": VTT, "stm": STM, "rttm": RTTM, "TextGrid": TEXTGRID}
SAVED_AS = [("utf-8", "\n"), ("utf-8-sig", "\r\n"), ("utf-16", "\r\n"), ("cp1252", "\r")]


def scan(folder, files, *arguments):
    write_files(folder, {"talk.wav": b""} | files)
    return find_inputs([str(folder / x) for x in arguments or [""]])


def list_column(inputs, name):
    return [item.columns[name] for item in inputs.items]


@pytest.mark.parametrize(("encoding", "line_end"), SAVED_AS)
@pytest.mark.parametrize("extension", FILES)
def test_every_format_gives_the_same_rows(tmp_path, extension, encoding, line_end):
    name = f"talk.en-GB.{extension}"
    files = {name: FILES[extension].replace("\n", line_end).encode(encoding)}
    for arguments in ([], [name], [f"*.{extension}"], ["talk.wav", name]):
        inputs = scan(tmp_path, files, *arguments)
        assert [(x.id, x.source, x.start_s, x.duration_s, x.channel) for x in inputs.items] == [
            ("talk-00000500-00001250", str(tmp_path / "talk.wav"), 0.5, 0.75, None),
            ("talk-00001500-00002000", str(tmp_path / "talk.wav"), 1.5, 0.5, None),
        ]
        assert list_column(inputs, "speaker") == ["Ann", "Bo"]
        texts = [None, None] if extension == "rttm" else ['Café "noir" & tea', "42"]
        assert list_column(inputs, "text") == texts


@pytest.mark.parametrize(
    ("bodies", "expected"),
    [
        (["Ann Lee: one", "Bo: two"], [("Ann Lee", "one"), ("Bo", "two")]),
        (["Remember: one", "two"], [(None, "Remember: one"), (None, "two")]),
        (["a --> b\n\nand 1 < 2 > 0"], [(None, "a --> b and 1 < 2 > 0")]),
        (["no", "no"], [(None, "no"), (None, "no")]),
        (
            [" \nso<00:00:00.500><c> it</c>", "so it\n ", "so it\ngoes<00:00:02.500><c> on</c>"],
            [(None, "so it"), (None, "goes on")],
        ),
    ],
)
@pytest.mark.parametrize("between", ["\n\n", "\n"])
def test_the_text_of_subtitles(tmp_path, bodies, expected, between):
    cues = (f"{k + 1}\n0:0:{k},0 --> 0:0:{k + 1},0\n{body}" for k, body in enumerate(bodies))
    inputs = scan(tmp_path, {"talk.srt": between.join(cues)})
    assert [(x.columns["speaker"], x.columns["text"]) for x in inputs.items] == expected


@pytest.mark.parametrize(
    ("extension", "good", "bad", "message"),
    [
        ("srt", "00:00:00,500 -->", "00:00:00,500 ->", "line 2: '00:00:00,500 -> 00:00:01,250'"),
        ("srt", "00:00:00,500 --> 00:00:01,250\n", "", "line 2: '[Ann]"),
        ("vtt", "00:02.000", "00:01.000", "line 16: its end, 1 s, is not after its start, 1.5 s"),
        ("stm", "other 1 Bo 1.5 2 42", "stray", "line 4: its times are not"),
        ("rttm", "0.500", "nan", "line 2: its times are not"),
        ("TextGrid", "xmax = 2\n", "xmax = 1\n", "line 20: its end"),
    ],
)
def test_a_bad_cue_fails_alone_and_names_its_line(tmp_path, extension, good, bad, message):
    items = scan(tmp_path, {f"talk.{extension}": FILES[extension].replace(good, bad)}).items
    [problem] = [item.problem for item in items if item.problem]
    assert len(items) == 2 and f"{tmp_path}/talk.{extension}, {message}" in problem


def test_one_file_may_describe_several_recordings_and_channels(tmp_path):
    stm = "talk A a 0 1 x\ntalk B b 0 1 y\nnext 1 c 0 1 <unk> z\ngone 1 d 0 1 w\n"
    inputs = scan(tmp_path, {"all.stm": stm, "next.flac": b""}, "all.stm")
    assert [(x.source[-9:], x.channel) for x in inputs.items] == [
        ("/talk.wav", 0),
        ("/talk.wav", 1),
        ("next.flac", None),
    ]
    assert list_column(inputs, "text")[2] == "<unk> z" and "line 4 names gone" in inputs.notes[0]
    with pytest.raises(InputError, match=r"lone.srt has no recording beside it"):
        scan(tmp_path, {"lone.srt": SRT}, "lone.srt")


@pytest.mark.parametrize(
    "files",
    [
        {"talk.TextGrid": ALIGNMENT},
        {"talk.TextGrid": TEXTGRID[:300]},
        {"talk.srt": ""},
        {"talk.part2.srt": SRT},
        {"talk.srt": SRT, "metadata.csv": "file_name,text\ntalk.wav,all"},
    ],
)
def test_a_folders_recording_stays_whole_with_a_warning(tmp_path, files):
    inputs = scan(tmp_path, files)
    assert [item.id for item in inputs.items] == ["talk"]
    assert f"were not read: {next(iter(files))}" in inputs.notes[-1]


def test_of_several_files_one_is_read_and_the_others_are_named(tmp_path):
    inputs = scan(tmp_path, {"talk.de.srt": SRT, "talk.srt": SRT, "talk.rttm": RTTM})
    assert list_column(inputs, "annotation_file") == [str(tmp_path / "talk.srt")] * 2
    assert "not read: talk.de.srt, talk.rttm" in inputs.notes[-1]


@pytest.mark.parametrize("subtitled", ["wet", "clean"])
def test_subtitles_on_one_side_do_not_part_a_pair(tmp_path, subtitled):
    wet, clean = (
        scan(tmp_path / x, {"talk.srt": SRT} if x == subtitled else {}) for x in ("wet", "clean")
    )
    pair_with_references(wet, clean)
    assert {item.reference for item in wet.items} == {str(tmp_path / "clean/talk.wav")}


def test_a_dataset_resumes_with_the_rows_that_it_began_with(tmp_path, monkeypatch):
    def dry(name, *options):
        arguments = [tmp_path / "in", "-o", tmp_path / name, "--method", "observed", *options]
        return run_cli_without_beam("dereverb", *arguments)

    audio = np.random.default_rng(0).uniform(-0.5, 0.5, 2 * RATE)
    sf.write(write_files(tmp_path / "in", {"talk.srt": SRT}) / "talk.wav", audio, RATE)
    with monkeypatch.context() as earlier_release:
        earlier_release.setattr(ReaderPolicy, "reads_annotations", False)
        dry("old")
    assert "1 already done" in dry("old") and list(read_rows_by_id(tmp_path / "old")) == ["talk"]

    dry("new")
    assert "2 already done" in dry("new")
    first, _ = read_rows(tmp_path / "new")
    assert (first["text"], first["speaker"]) == ('Café "noir" & tea', "Ann")
    assert decode_cell(first["audio"]) == pytest.approx(audio[RATE // 2 : 20_000], abs=1e-4)
    dry("copy", "--format", "same")
    assert sf.info(tmp_path / "copy/audio/talk.wav").duration == 2
