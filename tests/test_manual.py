"""Every command, program and query in the README and the manual, page by page, in order.

A new one is found by itself. If it reads an input by a new name, add that to `Samples`.
"""

import importlib
import re
import shlex
import subprocess
import sys
from pathlib import Path

import duckdb
import numpy as np
import pytest
import soundfile as sf

from kpfcp_core.metrics.asr import scorer as asr_scorer
from kpfcp_core.settings import RangeOrList
from pipelines.cli import main
from pipelines.jobs import reproduce
from tests.corpora import kaldi
from tests.recognisers import StandIn
from tests.support import (
    CLIPS,
    COMMAND,
    RATE,
    ROOT,
    TINY_RECIPE,
    find_code_blocks,
    reverberate,
    run_cli_without_beam,
    simulate_room,
)
from tests.user_modules import write_module

pytestmark = pytest.mark.slow

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
RECIPES = ROOT / "docs/recipes.md"
"""`test_recipes.py` runs this page's blocks, the one that the README repeats included."""
MEASUREMENTS = {"model-card.md", "performance.md", "results.md"}
"""Their commands take hours, on data that is not distributed, so only their options are checked."""
TINY_TRAINING = [*TINY_RECIPE, "--steps", 1, "--workers", 1]
SMALL_EXPERIMENTS = {
    "_PASSAGE_S": 3,
    "_T60_S": RangeOrList.listed(0.4),
    "_BASELINES": (),
    "PAPER_METHODS": (),
    "measure_cost": lambda _: None,
}
"""The report's tests run `reproduce` whole."""


class Samples:
    """Makes what the manual takes the reader to have. A method's name is that of the input."""

    def __init__(self):
        self.speech = [sf.read(clip)[0][: 3 * RATE // 2] for clip in sorted(CLIPS.iterdir())]

    def provide(self, text):
        for word in re.findall(r"(?<!-o )(?<![\w./-])[a-z][\w.-]*", text):
            make = getattr(self, "make_" + re.sub(r"\W", "_", word), None)
            if make and not Path(word).exists():
                make(Path(word))

    def write(self, path, audio):
        path.parent.mkdir(parents=True, exist_ok=True)
        sf.write(path, audio, RATE)

    def make_talk_wav(self, path):
        self.write(path, reverberate(self.speech[0])[0])

    def make_clean(self, path):
        self.write(path / "a.flac", self.speech[0])
        self.write(path / "another-speaker/b.flac", self.speech[1])

    def make_recordings(self, path):
        self.write(path / "a/live.wav", reverberate(self.speech[0], t60_s=0.7)[0])
        self.write(path / "a/dry.wav", self.speech[1])

    def make_talks(self, path):
        self.write(path / "a.wav", reverberate(np.concatenate(self.speech))[0])

    def make_subtitled(self, path):
        self.make_talk_wav(path / "talk.wav")
        (path / "talk.en.srt").write_text("1\n00:00:00,200 --> 00:00:01,400\nSome words\n")

    def make_data(self, path):
        kaldi(Path())

    def make_mixtures(self, path):
        for folder, audio in zip(
            (path, Path("references")), reverberate(self.speech[0]), strict=True
        ):
            self.write(folder / "a.wav", audio)

    def make_responses(self, path):
        self.write(path / "a.wav", simulate_room(0.5).full / 2)

    def make_noises(self, path):
        self.write(path / "a.wav", np.random.default_rng(0).normal(0, 0.1, RATE))

    def make_out(self, path):
        self.make_clean(Path("clean"))
        Path("list.txt").write_text("clean/a.flac\ngone.wav\n")
        run_cli_without_beam("reproduce", "list.txt", "-o", path, status=1)


def commands(script):
    """The words of each command of a shell script, and whether it stands in a pipeline."""
    variables = {}
    for line in re.sub(r"\\\n|(?<=\|)\n", " ", script).splitlines():
        if computed := re.fullmatch(r"(\w+)=\$\(python (.*)\)", line):
            python = [sys.executable, *shlex.split(computed[2])]
            variables[computed[1]] = subprocess.check_output(python, text=True).strip()
            continue
        line = re.sub(r"\$(\w+)", lambda name: variables.get(name[1], name[1]), line)
        words = shlex.split(line, comments=True)
        if len(words) == 1 and "=" in words[0]:
            variables.update([words[0].split("=", 1)])
        elif words:
            for part in re.split(r"\0(?:\||&&)\0", "\0".join(words)):
                yield part.split("\0"), "|" in words


def run_command(words, piped, page, samples):
    if words[0] == "make":
        targets = re.findall(r"^([\w-]+):", (ROOT / "Makefile").read_text(), re.M)
        assert {word for word in words[1:] if "=" not in word} <= set(targets)
    if words[:2] == ["python", "-m"]:  # benchmarks and the surveyor: only options are checked
        module = importlib.import_module(words[2])
        if hasattr(module, "__path__"):
            module = importlib.import_module(f"{words[2]}.__main__")
        Path("data").mkdir(exist_ok=True)
        module.main.make_context(words[2], words[3:])
    if words[0] != "kpfcp":
        return
    arguments = words[1:]
    if page.name in MEASUREMENTS or "--" in words or any("://" in word for word in words):
        main.commands[arguments[0]].make_context(arguments[0], arguments[1:])
    elif piped:
        pcm = (samples.speech[0] * 20_000).astype("<i2").tobytes()
        assert len(subprocess.check_output([*COMMAND, *arguments], input=pcm)) == len(pcm)
    else:
        samples.provide(" ".join(arguments))
        run_cli_without_beam(*arguments, *(TINY_TRAINING if arguments[0] == "train" else []))


def find_own_blocks(page):
    return [block for block in find_code_blocks(page) if block not in find_code_blocks(RECIPES)]


@pytest.mark.parametrize("page", [*filter(find_own_blocks, PAGES)], ids=lambda page: page.name)
def test_what_a_page_shows_runs(page, user_folder, monkeypatch):
    for name, value in SMALL_EXPERIMENTS.items():
        monkeypatch.setattr(reproduce, name, value)
    monkeypatch.setattr(asr_scorer, "load_recogniser", lambda *_: StandIn(["one two"]))
    samples, names = Samples(), {}
    for language, code in find_own_blocks(page):
        if language == "sh":
            for words, piped in commands(code):
                run_command(words, piped, page, samples)
            continue
        samples.provide(" ".join(re.findall(r"""["']([\w./*-]+)["']""", code)))
        if file := re.match(r"# (\w+)\.py\n", code):  # the reader saves it under that name
            write_module(file[1], code)
        elif language == "python":
            exec(code, names)
        else:
            assert duckdb.connect().execute(code).fetchall() not in ([], [(0,)]), code
