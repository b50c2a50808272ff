"""These tests cover `export --layout ljspeech`."""

import csv

import numpy as np
import soundfile as sf

from tests.audio_files import run_passthrough
from tests.corpora import noise
from tests.support import RATE, decode_cell, read_rows_by_id
from tests.transforms.corpora.support import export, make_dataset


def test_any_id_and_text_keep_to_one_line_and_are_read_again(tmp_path):
    rows = [
        {"id": "s1/a", "text": 'Dr. "Zoë"', "normalized_text": "Doctor Zoë"},
        {"id": "s1_a", "text": "one|two\nthree\u2028four"},
        {"id": '"x|y z.wav', "text": "plain"},
        {"id": "/".join(["long" * 40] * 3)},
    ]
    printed = export(make_dataset(tmp_path, *rows), out := tmp_path / "x", "ljspeech")
    assert "| was replaced by a space: s1_a" in printed and "A transcript is empty" in printed
    with open(out / "metadata.csv", encoding="utf-8") as file:
        cells = list(csv.reader(file, delimiter="|", quoting=csv.QUOTE_NONE))
    assert sorted(f"{x[0]}.wav" for x in cells) == sorted(x.name for x in (out / "wavs").iterdir())
    expected = [
        ['Dr. "Zoë"', "Doctor Zoë"],
        ["one two three four"] * 2,
        ["plain"] * 2,
        ["", ""],
    ]
    assert sorted(x[1:] for x in cells) == sorted(expected)
    run_passthrough(out, tmp_path / "again")
    again = {x["text"]: x for x in read_rows_by_id(tmp_path / "again").values()}
    for number, (text, _) in enumerate(expected):
        assert np.array_equal(decode_cell(again[text]["audio"]), noise(number, 0.1))


def test_audio_is_16_bit_wav_and_other_shapes_are_warned_of(tmp_path):
    (folder := tmp_path / "in").mkdir()
    sf.write(folder / "a.wav", np.zeros((100, 2)), RATE, "PCM_24")
    sf.write(folder / "b.wav", np.zeros(100), 8000)
    run_passthrough(folder, source := tmp_path / "dry")
    assert "only wav" in export(source, tmp_path / "x", "ljspeech", "--format", "flac", status=2)
    printed = export(source, tmp_path / "x", "ljspeech")
    assert "--mono`: a" in printed and "one --sample-rate" in printed
    assert sf.info(tmp_path / "x/wavs/a.wav").subtype == "PCM_16"
