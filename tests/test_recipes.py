"""Runs each recipe of the manual as it is written, and checks what it leaves."""

import json
import shlex
import sys
from pathlib import Path

import duckdb
import numpy as np
import pytest
import soundfile as sf
import torch

from examples.torch_module import TailSuppressor
from kpfcp_core import dereverberate
from kpfcp_core.dsp.resampling import resample
from tests.corpora import write_files
from tests.support import (
    CLIPS,
    RATE,
    ROOT,
    find_code_blocks,
    measure_blind_scores,
    measure_error_db,
    read_rows,
    reverberate,
    run_cli_without_beam,
)
from tests.test_manual import RECIPES, Samples, commands
from tests.user_modules import write_module

pytestmark = pytest.mark.slow


@pytest.fixture
def follow(user_folder, monkeypatch):
    """Return a function that follows one section, and returns the rows of its last query."""
    monkeypatch.setitem(sys.modules, "speechmos", None)  # no recipe installs DNSMOS

    def run_array(arguments):
        """Stand in for `sbatch`, with the variables that Slurm gives each task."""
        (span,) = (x.removeprefix("--array=") for x in arguments if x.startswith("--array="))
        first, last = map(int, span.split("-"))
        for task in range(first, last + 1):
            values = {"ID": task, "MIN": first, "MAX": last, "COUNT": last - first + 1}
            for name, value in values.items():
                monkeypatch.setenv(f"SLURM_ARRAY_TASK_{name}", str(value))
            run(shlex.split(arguments[arguments.index("--wrap") + 1]))

    def run(words):
        if words[0] == "sbatch":
            return run_array(words[1:])
        assert words[0] == "kpfcp"
        Samples().provide(" ".join(words))
        small = ["openai/whisper-tiny" if x.startswith("openai/whisper") else x for x in words]
        return run_cli_without_beam(*small[1:])

    def follow_section(heading):
        page, rows = user_folder / "section.md", None
        page.write_text(RECIPES.read_text().split(f"\n## {heading}\n")[1].split("\n## ")[0])
        for language, code in find_code_blocks(page):
            if language == "python":
                write_module(code.split()[1].removesuffix(".py"), code)
            elif language == "sql":
                rows = duckdb.connect().execute(code).fetchall()
            for words, _ in commands(code) if language == "sh" else ():
                run(words)
        return rows

    return follow_section


def write_kaldi(name, utterances, rate=RATE):
    """Write `data/NAME` with one speaker, from (audio, text) by id."""
    Path("audio").mkdir(exist_ok=True)
    for key, (audio, _) in utterances.items():
        sf.write(f"audio/{key}.wav", resample(audio, RATE, rate), rate)
    files = {
        "wav.scp": "".join(f"{key} audio/{key}.wav\n" for key in utterances),
        "text": "".join(f"{key} {text}\n" for key, (_, text) in utterances.items()),
        "utt2spk": "".join(f"{key} s1\n" for key in utterances),
    }
    write_files(Path("data", name), files)


def read_kaldi(path):
    return dict(line.split(" ", 1) for line in Path(path).read_text().splitlines())


def test_the_readme_shows_the_first_recipe():
    assert find_code_blocks(RECIPES)[0] in find_code_blocks(ROOT / "README.md")


def test_podcasts_become_a_synthesis_corpus(follow, clean):
    speech = np.concatenate([clean, sf.read(CLIPS / "hall.flac", dtype="float32")[0]])
    voice = resample(reverberate(np.pad(speech, 3 * RATE), 0.3, 35)[0], RATE, 44_100)
    Path("podcasts").mkdir()
    sf.write("podcasts/episode.flac", np.stack([0 * voice, voice], 1), 44_100)
    follow("A synthesis corpus from podcasts")
    (line,) = Path("corpus/metadata.csv").read_text().splitlines()
    name, text, _ = line.split("|")
    audio, rate = sf.read(f"corpus/wavs/{name}.wav", dtype="float32")
    assert (rate, audio.ndim) == (24_000, 1)
    assert len(audio) / rate == pytest.approx(len(speech) / RATE, abs=1)
    assert measure_blind_scores(audio, rate)["loudness_lufs"] == pytest.approx(-23, abs=0.5)
    assert Path("dry/report.html").exists()
    assert "stairs" in text.lower()


def test_a_kaldi_corpus_is_tried_by_word_errors_and_dried_by_an_array(follow, mixture):
    write_kaldi("dev", {"s1-a": (mixture, "HER VOICE CAME BACK FROM THE STONE STAIRS")})
    train = {"s1-b": (mixture[:RATE], "one"), "s1-c": (mixture[RATE:], "two three")}
    write_kaldi("train", train)
    ranking = follow("A far-field Kaldi corpus on Slurm")
    assert len(ranking) == 3
    for name in ("text", "utt2spk"):
        assert read_kaldi(f"data/train-dry/{name}") == read_kaldi(f"data/train/{name}")
    for key, path in read_kaldi("data/train-dry/wav.scp").items():
        source = sf.read(f"audio/{key}.wav")[0]
        expected = dereverberate(source, RATE, "refined-offline", keep_room_s=0)
        assert measure_error_db(sf.read(path)[0], expected) < -50
    assert all(0 <= after < 1 for _, _, after in ranking)


def test_a_clean_corpus_becomes_reverberant_training_data(follow, clean):
    write_kaldi("train", {"s1-a": (clean[:RATE], "one two")}, 8000)
    follow("Reverberant training data")
    assert list(read_kaldi("data/train-reverberant/text").values()) == ["one two"] * 2
    takes = [sf.read(x) for x in read_kaldi("data/train-reverberant/wav.scp").values()]
    assert [(len(audio), rate) for audio, rate in takes] == [(8000, 8000)] * 2
    assert not np.array_equal(takes[0][0], takes[1][0])
    mixture, direct = (sf.read(f"pairs-{x}/s1-a.wav")[0] for x in ("input", "target"))
    assert np.square(direct).sum() < np.square(mixture).sum()


def test_a_network_of_one_s_own_leads_the_filter(follow, monkeypatch):
    monkeypatch.syspath_prepend(ROOT)
    write_module("my_project", "from examples.torch_module import TailSuppressor as Denoiser\n")
    torch.save(TailSuppressor().state_dict() | {"tail_share": torch.tensor(0.9)}, "denoiser.pt")
    follow("Your own network with KP-FCP")
    name = "python:my_network:Network"
    scored = {row["method"] for row in read_rows("judged", "scores") if row["pesq"]}
    assert scored == {"observed", name, "kpfcp", "fcp-offline"}
    assert json.loads(Path("filtered/_run.json").read_text())["settings"]["estimator"] == name
    source, output = (sf.read(f"{x}/a/live.wav")[0] for x in ("recordings", "filtered-files"))
    assert measure_error_db(output, dereverberate(source, RATE, "kpfcp", estimator=name)) < -50
    assert measure_error_db(output, dereverberate(source, RATE, "kpfcp")) > -30
