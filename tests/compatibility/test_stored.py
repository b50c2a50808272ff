"""What each format stored must open for good. Never regenerate `tests/stored`: add to it."""

import itertools
import shutil
from dataclasses import replace

import numpy as np
import pytest
import soundfile as sf

from kpfcp_core import dereverberate
from kpfcp_core.weights import SHIPPED, load_weights
from schemas.records import ArchiveMember
from tests.support import (
    CLIPS,
    RATE,
    ROOT,
    TINY_RECIPE,
    decode_cell,
    measure_error_db,
    read_checkpoint,
    read_rows,
    read_rows_by_id,
    run_cli_without_beam,
)
from transforms.corpora.discovery.search import find_inputs
from transforms.storage.dataset import Dataset

V1 = ROOT / "tests" / "stored" / "v1"
V2, V3, V4 = (V1.with_name(name) for name in ("v2", "v3", "v4"))


def test_weights_give_the_audio_that_they_gave():
    before, after = (decode_cell(row["audio"]) for row in read_rows(V1 / "dataset"))
    assert (
        np.abs(dereverberate(before, RATE, weights=V1 / "weights.safetensors") - after).max() < 1e-4
    )


def test_bandnets_give_the_audio_that_they_gave():
    audio, rate = sf.read(V2 / "audio.flac")
    options = {"weights": V2 / "weights.safetensors", "keep_room_s": 0.2}
    for channel, method in enumerate(["refined", "refined-offline"], 1):
        dry = dereverberate(audio[:, 0], rate, method, **options)
        assert np.abs(dry - audio[:, channel]).max() < 1e-4


def test_only_weights_of_version_3_ease_the_tail_of_a_long_recording():
    audio, rate = sf.read(V2 / "audio.flac")
    long, last_seconds = np.resize(audio[:, 0], 30 * rate), sf.read(V3 / "audio.flac")[0].T
    assert np.abs(last_seconds[0] - last_seconds[1]).max() > 2e-4
    for folder, wanted in zip([V2, V3], last_seconds, strict=True):
        dry = dereverberate(long, rate, weights=folder / "weights.safetensors")
        assert np.abs(dry[-rate:] - wanted).max() < 1e-4


@pytest.mark.parametrize("rate", [16_000, 48_000])
def test_the_weights_of_version_0_2_give_the_audio_that_they_gave(rate):
    """Two microphones, with hiss and a DC offset, are followed by each chain's first channel."""
    audio = sf.read(V3 / f"retired-4-{rate}.flac")[0]
    options = {"weights": SHIPPED.with_name("retired-4.safetensors"), "channel": 0}
    cases = itertools.product([False, True], ["refined", "refined-offline"])
    for (array, method), wanted in zip(cases, audio.T[2:], strict=True):
        dry = dereverberate(audio[:, :2], rate, method, array=array, **options)
        assert np.abs(dry - wanted).max() < 1e-4, (array, method)


def run_chain_version_2(method):
    """Return the second in which two offline windows meet, of a recording with hiss and DC."""
    audio, rate = sf.read(V3 / "retired-4-48000.flac")
    long, weights = np.resize(audio[:, 0], 14 * rate), V4 / "weights.safetensors"
    return dereverberate(long, rate, method, weights=weights)[23 * rate // 2 :][:rate]


@pytest.mark.parametrize(("channel", "method"), [(0, "refined"), (1, "refined-offline")])
def test_weights_of_version_4_give_the_audio_that_they_gave(channel, method):
    """Processors round 8-bit products differently. The band above 8 kHz is compared on its own."""
    dry, wanted = run_chain_version_2(method), sf.read(V4 / "audio.flac")[0][:, channel]
    assert measure_error_db(dry, wanted) < -45
    assert (
        measure_error_db(*(np.fft.rfft(x * np.hanning(len(x)))[8000:] for x in (dry, wanted))) < -35
    )


def test_chain_version_3_only_rounds_differently(mixture):
    old = load_weights(V4 / "weights.safetensors")
    new = replace(old, **{name: replace(x, chain_version=3) for name, x in old.bandnets.items()})
    for method in ("refined", "refined-offline"):
        before, after = (dereverberate(mixture, RATE, method, weights=x) for x in (old, new))
        assert np.abs(after - before).max() < 1e-4 * np.abs(before).max()


def test_a_bandnets_checkpoint_resumes(tmp_path):
    shutil.copy(V2 / "checkpoint.safetensors", tmp_path)
    recipe = [
        *TINY_RECIPE,
        "--recipe",
        "real",
        "--optimiser",
        "adamw",
        "--width",
        16,
        "--blocks",
        1,
    ]
    arguments = ["train", CLIPS, "--valid", CLIPS, "-o", tmp_path, *recipe]
    assert "stride was 2" in run_cli_without_beam(*arguments, status=2)
    run_cli_without_beam(*arguments, "--stride", 2, "--steps", 8)
    assert read_checkpoint(tmp_path)[1]["progress"]["step"] == 8


def test_a_dataset_is_reported_exported_read_and_added_to(tmp_path):
    out = shutil.copytree(V1 / "dataset", tmp_path / "out")
    assert "on 1 of 1 utterances" in run_cli_without_beam("report", out)
    assert run_cli_without_beam("export", out, "-o", tmp_path / "files").endswith(": 2\n")
    assert "1 done" in run_cli_without_beam("dereverb", out, "-o", tmp_path / "again")
    settings = ["--t60", 0.3, "--methods", "refined", "--weights", V1 / "weights.safetensors"]
    assert "other inputs: 1" in run_cli_without_beam(
        "evaluate", CLIPS / "hall.flac", "-o", out, *settings
    )


def test_a_dataset_of_version_2_that_was_stopped_while_it_replaced_a_row(tmp_path):
    """Its sources are gone. `spoilt` had become unreadable, and `changed` was to be redone."""
    out = shutil.copytree(V2 / "dataset", tmp_path / "out")
    before = read_rows_by_id(out)
    assert {name: row["text"] for name, row in before.items()} == {
        name: f"the {name} one" for name in ("changed", "kept", "spoilt")
    }
    run_cli_without_beam("report", out)
    assert run_cli_without_beam("export", out, "-o", tmp_path / "files").endswith(": 3\n")
    (tmp_path / "l.csv").write_text(f"id,path,text\nnew,{CLIPS / 'hall.flac'},words\n")
    weights = ["--weights", V1 / "weights.safetensors"]
    assert "1 done" in run_cli_without_beam("dereverb", tmp_path / "l.csv", "-o", out, *weights)
    assert before.items() <= read_rows_by_id(out).items() and len(read_rows_by_id(out)) == 4
    assert list(read_rows_by_id(out, "failures")) == ["bad", "gone"]
    assert "other inputs: 3" in run_cli_without_beam(
        "dereverb", tmp_path / "l.csv", "-o", out, *weights
    )


def test_a_dataset_of_version_3_keeps_how_its_corpus_is_decoded(tmp_path):
    """Its one segment is of a pipe that resamples an entry of a Kaldi archive, which is gone."""
    out = shutil.copytree(V3 / "dataset", tmp_path / "out")
    dataset = Dataset(str(out))
    [item] = dataset.read_items(dataset.list_shards()[0])
    assert item.decoding == {"end_tolerance_s": 0.5, "conversion": {"sample_rate": 8000}}
    assert item.location == ArchiveMember("/mnt/corpus/wav.ark", (2,))
    assert "1 done, 0 failed, 0 left" in run_cli_without_beam("status", out)
    run_cli_without_beam("export", out, "-o", tmp_path / "kaldi", "--layout", "kaldi")
    assert (tmp_path / "kaldi/text").read_text() == "a one\n"


def test_a_table_of_segments_is_still_an_input(tmp_path):
    """Its recording is gone, and so is its copy of the detector."""
    out = shutil.copytree(V2 / "segments", tmp_path / "out")
    assert "1 done, 0 failed, 0 left" in run_cli_without_beam("status", out)
    stored = [(x["id"], x["source"], x["start"], x["duration"]) for x in read_rows(out, "segments")]
    items = find_inputs([str(out)]).items
    assert stored and [(x.id, x.source, x.start_s, x.duration_s) for x in items] == stored


def test_a_checkpoint_resumes(tmp_path):
    shutil.copy(V1 / "checkpoint.safetensors", tmp_path)
    recipe = [*TINY_RECIPE, "--optimiser", "adamw"]
    arguments = ["train", CLIPS, "--valid", CLIPS, "-o", tmp_path, *recipe]
    assert "seed was 0" in run_cli_without_beam(*arguments, "--seed", 1, status=2)
    assert "kept_noise was 0" in run_cli_without_beam(*arguments, "--kept-noise", 0.1, status=2)
    run_cli_without_beam(*arguments, "--steps", 8)
    assert load_weights(tmp_path / "weights.safetensors").training["gtcrn"][0]["steps"] == 8
