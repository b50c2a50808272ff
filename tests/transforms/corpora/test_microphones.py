"""A manifest's row may name one file for each microphone."""

import json
import os
import tracemalloc

import fsspec
import numpy as np
import pytest
import soundfile as sf

from kpfcp_core.errors import InputError
from tests.corpora import dry, lines, noise, table, wav, write_files
from tests.support import CLIPS, RATE, decode_cell, read_rows, read_rows_by_id, run_cli_without_beam
from tests.transforms.corpora.support import make_workbook
from transforms.corpora.discovery.search import find_inputs
from transforms.steps.load import open_item

AUDIO = noise(0, 1, 3)
NAMES = ["a.CH1.wav", "a.CH2.wav", "a.CH10.wav"]


@pytest.fixture
def folder(tmp_path):
    return write_files(tmp_path / "in [1]", dict(zip(NAMES, AUDIO.T, strict=True)))


def write_manifest(folder, *entries):
    return write_files(folder, {"list.jsonl": lines(*entries)}) / "list.jsonl"


def read_items(path, **options):
    return find_inputs([str(path)], **options).items


def read(item, channel=None):
    with open_item(item, channel) as clip:
        return clip.read(60)


FORMS = {
    "list.jsonl": lambda: lines({"path": NAMES}),
    "nemo.json": lambda: lines({"audio_filepath": NAMES}),
    "mixed.jsonl": lambda: lines({"path": NAMES}, {"path": NAMES[1]}),
    "list.parquet": lambda: table({"path": [NAMES]}),
    "columns.parquet": lambda: table({f"mic{k}": [x] for k, x in enumerate(NAMES)}),
    "columns.csv": lambda: "path_10,path_0,path_2,path_11\na.CH10.wav,a.CH1.wav,a.CH2.wav,\n",
    "columns.tsv": lambda: "CH0\tCH1\tCH2\n" + "\t".join(NAMES),
    "columns.xlsx": lambda: make_workbook([["Mic 1", "Mic 2", "Mic 3"], NAMES]),
    "pandas.csv": lambda: f'id,path\n,"{NAMES}"\n',
    "star.txt": lambda: "a.CH*.wav\n",
    "patterns.jsonl": lambda: lines({"path": ["a.CH?.wav", "a.CH1?.wav"]}),
    "folders.csv": lambda: "path\n../in*/a.CH*\n",
}


@pytest.mark.parametrize("name", FORMS)
def test_each_form_gives_the_files_as_channels(folder, name):
    write_files(folder, {name: FORMS[name](), "a.CH1.txt": "words"})
    inputs = find_inputs([str(folder / name)])
    item = inputs.items[0]
    assert (item.id, inputs.columns) == ("a.CH1", {})
    assert {str(folder / x) for x in NAMES} == set(item.files) - {str(folder / name)}
    assert np.array_equal(read(item), AUDIO)


def test_what_named_one_file_still_does(folder):
    write_files(folder, {"a.CH?.wav": noise(1), "take1.wav": noise(2)})
    write_files(
        folder, {"list.csv": "path,mic1,mic2\na.CH?.wav,x,y\ntake[1].wav,x,y\nb*.wav,x,y\n"}
    )
    results, _ = dry(out := folder / "out", folder / "list.csv", status=1)
    assert np.array_equal(decode_cell(results["a.CH?"]["audio"]), noise(1))
    assert results["a.CH?"]["mic2"] == "y"
    assert set(read_rows_by_id(out, "failures")) == {"take[1]", "b*"}


@pytest.mark.parametrize("path", [["a.wav", None], ["a.wav", " "], [1, 2], []])
def test_a_list_of_something_else_is_refused(folder, path):
    with pytest.raises(InputError, match=r"line 1.*(not a list of paths|has no `path`)"):
        read_items(write_manifest(folder, {"path": path}))


@pytest.mark.parametrize("reference", [[1, 2], ["yes", "no"], "What? [noise] and/or *cough*"])
def test_a_reference_that_is_no_audio_is_still_carried(folder, reference):
    results, _ = dry(
        folder / "out", write_manifest(folder, {"path": NAMES[0], "reference": reference})
    )
    assert results["a.CH1"]["reference"] == reference


def test_segments_and_channels_count_across_the_files(folder):
    write_files(folder, {"two.flac": AUDIO[:, 1:]})
    row = {"path": [NAMES[0], "two.flac"], "start": 0.25, "duration": 0.5}
    path = write_manifest(folder, row | {"id": "all"}, row | {"id": "own", "channel": 1})
    results, _ = dry(folder / "out", path, "--channel", 2)
    assert np.array_equal(decode_cell(results["all"]["audio"]), AUDIO[4000:12000, 2])
    assert np.array_equal(decode_cell(results["own"]["audio"]), AUDIO[4000:12000, 1])
    with pytest.raises(InputError, match="no channel 3"):
        read(read_items(path)[0], 3)


@pytest.mark.parametrize("frames", [65_000, 65_536, 65_600])
def test_a_slightly_shorter_file_is_filled_with_silence(folder, frames):
    expected = noise(1, 66_000 / RATE, 2)
    write_files(folder, {"x.wav": expected[:frames, 0], "y.wav": expected[:, 1]})
    expected[frames:, 0] = 0
    [item] = read_items(write_manifest(folder, {"path": "[xy].wav"}))
    assert np.array_equal(read(item), expected)
    assert np.array_equal(read(item, 0), expected[:, :1])
    with open_item(item, None) as clip:
        assert np.array_equal(clip.read_start(1), expected[:RATE])


def test_a_file_that_does_not_fit_is_named(folder):
    write_files(folder, {"short.wav": noise(1, 0.85), "text.wav": "words", "cut.flac": noise(2, 1)})
    os.truncate(folder / "cut.flac", 15_000)
    sf.write(folder / "slow.wav", noise(1), RATE // 2)
    causes = {"short.wav": "0.85 s", "slow.wav": "8000 Hz", "gone.wav": "No such file"}
    causes |= {"text.wav": "", "cut.flac": "truncated"}
    path = write_manifest(folder, *({"id": x, "path": [*NAMES, x]} for x in causes))
    dry(out := folder / "out", path, status=1)
    for name, cause in causes.items():
        reason = read_rows_by_id(out, "failures")[name]["reason"]
        assert str(folder / name) in reason
        assert cause in reason
    write_files(folder, {"gone.wav": noise(3, 1)})
    assert dry(out, path, status=1)[0]["gone.wav"]["channels"] == 4


@pytest.mark.parametrize("path", [NAMES, "a.CH*.wav"])
def test_a_change_in_any_file_has_the_row_done_again(folder, path):
    path, out = write_manifest(folder, {"path": path}), folder / "out"
    dry(out, path)
    [shard] = out.glob("audio/*.parquet")
    written = shard.stat().st_mtime_ns
    dry(out, path)
    assert shard.stat().st_mtime_ns == written
    write_files(folder, {NAMES[2]: noise(5, 1)})
    os.utime(folder / NAMES[2], (1, 1))
    [row] = dry(out, path)[0].values()
    assert np.array_equal(decode_cell(row["audio"]), np.c_[AUDIO[:, :2], noise(5, 1)])


def test_remote_files_whole_and_by_segment(tmp_path):
    root, store = f"memory://{tmp_path.name}", fsspec.filesystem("memory")
    store.pipe({f"{root}/{name}": wav(x) for name, x in zip(NAMES, AUDIO.T, strict=True)})
    entries = lines({"path": "a.CH*.wav"}, {"path": NAMES, "start": 0.5, "duration": 0.25})
    store.pipe(f"{root}/list.jsonl", entries.encode())
    try:
        whole, segment = read_items(f"{root}/list.jsonl")
        assert np.array_equal(read(whole), AUDIO)
        assert np.array_equal(read(segment), AUDIO[8000:12000])
    finally:
        store.rm(root, recursive=True)


def test_memory_is_flat(folder):
    peaks = []
    for seconds in (15, 120):
        write_files(folder, dict.fromkeys(["x.wav", "y.wav"], noise(0, seconds)))
        [item] = read_items(write_manifest(folder, {"path": ["x.wav", "y.wav"]}))
        tracemalloc.start()
        with open_item(item, None) as clip:
            assert sum(map(len, clip.blocks())) == seconds * RATE
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 1.5 * peaks[0]


def test_references_may_be_several_files_too(folder):
    direct = noise(7, 1, 3)
    write_files(folder, {f"direct{k}.wav": x for k, x in enumerate(direct.T)})
    references = {"each": "direct?.wav", "one": "direct0.wav"}
    path = write_manifest(
        folder, *({"id": k, "path": NAMES, "reference": x} for k, x in references.items())
    )
    run_cli_without_beam(
        "evaluate", path, "-o", folder / "out", "--methods", "observed", "--channel", 1
    )
    each, one = read_rows(folder / "out")
    assert np.array_equal(decode_cell(each["audio"]), AUDIO[:, 1])
    assert np.array_equal(decode_cell(each["reference"]), direct[:, 1])
    assert np.array_equal(decode_cell(one["reference"]), direct[:, 0])
    stamp = read_items(path)[0].stamp
    os.utime(folder / "direct2.wav", (1, 1))
    assert read_items(path)[0].stamp != stamp


def test_a_survey_s_rows_name_the_same_files_again(folder):
    run_cli_without_beam("survey", write_manifest(folder, {"path": NAMES}), "-o", folder / "out")
    [row] = read_rows(folder / "out", "survey")
    assert json.loads(row["source"]) == [str(folder / name) for name in NAMES]
    assert np.array_equal(read(read_items(folder / "out")[0]), AUDIO)


def test_room_responses_may_be_one_file_a_microphone(folder):
    write_files(folder, {f"r{k}.wav": np.eye(1, 800, 10 + 5 * k)[0] / 2 for k in range(2)})
    options = ["--rirs", write_manifest(folder, {"path": "r?.wav"}), "--microphones", 2]
    run_cli_without_beam("simulate", CLIPS / "hall.flac", "-o", folder / "out", *options)
    assert read_rows(folder / "out")[0]["channels"] == 2


def test_lhotse_s_files_are_one_row_only_for_an_array(folder):
    write_files(folder, {"two.wav": AUDIO[:, 1:]})
    sources = [
        {"type": "file", "channels": channels, "source": str(folder / name)}
        for name, channels in [(NAMES[0], [0]), ("two.wav", [1, 2])]
    ]
    recording = {"id": "r", "sources": sources, "sampling_rate": RATE}
    cut = {"id": "c", "type": "MultiCut", "start": 0.5, "duration": 0.25, "channel": [0, 2]}
    cut |= {"recording": recording, "supervisions": [{"start": 0, "channel": 2, "text": "hi"}]}
    write_files(folder, {"recordings.jsonl": lines(recording), "cuts.jsonl": lines(cut)})
    assert [x.id for x in read_items(folder / "recordings.jsonl")] == ["r_ch0", "r_ch1", "r_ch2"]
    [whole] = read_items(folder / "recordings.jsonl", array=True)
    assert np.array_equal(read(whole), AUDIO)
    [part] = read_items(folder, array=True)
    assert np.array_equal(read(part), AUDIO[8000:12000, [0, 2]])
    run_cli_without_beam(
        "dereverb", folder / "cuts.jsonl", "-o", folder / "out", "--array", "--method", "kawpe"
    )
    [row] = read_rows(folder / "out")
    assert (row["id"], row["channels"], row["text"]) == ("c", 2, "hi")
