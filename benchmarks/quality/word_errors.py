"""This counts recognisers' word errors on real recordings, with the code that `--asr` runs.

It takes hours of one core, so each output and each transcript is kept in a cache folder. A run
that is stopped, or given more recognisers or methods, does only what is missing.
"""

import csv
import functools
import hashlib
import io
import json
import sys
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from urllib.parse import quote

import click
import numpy as np

from benchmarks.deepfilternet import DEEPFILTERNET
from benchmarks.measure import print_table
from benchmarks.quality.benchmark import CACHE, Benchmark
from benchmarks.quality.cache import Cache, write_whole
from kpfcp_core import dereverberate
from kpfcp_core.array_types import Samples
from kpfcp_core.methods.names import split_method_list
from kpfcp_core.methods.registry import INPUT_METHOD
from kpfcp_core.metrics.asr.error_rates import compare_error_rates
from kpfcp_core.metrics.asr.recogniser import load_recogniser
from kpfcp_core.metrics.asr.transcriber import Transcriber, Window
from kpfcp_core.metrics.asr.words import count_word_errors, split_words
from kpfcp_core.settings import SAMPLE_RATE
from kpfcp_core.weights import load_weights
from schemas.records import Item
from transforms.steps.simulate import read_mono

RECOGNISERS = ("openai/whisper-base", "facebook/wav2vec2-base-960h", "openai/whisper-small")
METHODS = (
    "refined-offline+keep_room=0",
    DEEPFILTERNET,
    "refined+keep_room=0",
    "refined-offline",
    "refined",
    "refined-offline+keep_room=0+max_attenuation=12",
)
_SUBFOLDER = "word-errors"
_LANGUAGE = "en"
_load_recogniser = functools.lru_cache(maxsize=1)(load_recogniser)


@dataclass(frozen=True)
class Clip:
    """A clip is a recording and its normalised words."""

    audio: Samples
    words: list[str]

    @functools.cached_property
    def digest(self) -> str:
        return hashlib.sha256(self.audio.tobytes()).hexdigest()[:16]


@dataclass(frozen=True)
class TranscriptCache:
    """Files are named for the method, our weights, the clip's samples and the recogniser."""

    folder: Path
    benchmark: Benchmark

    def read(self, recogniser: str, method: str, clip: Clip) -> dict[str, Any] | None:
        path = self._get_path(method, clip, f"{recogniser}.json")
        return json.loads(path.read_bytes()) if path.exists() else None

    def fill(self, recogniser: str, method: str, clip: Clip) -> None:
        if self.read(recogniser, method, clip) is not None:
            return
        transcriber = Transcriber(_load_recogniser(recogniser, _LANGUAGE))
        if before := self.read(recogniser, INPUT_METHOD, clip):
            transcriber.follow(Window(*x) for x in before["windows"])
        transcriber.add(self._read_output(method, clip))
        text = json.dumps({"text": transcriber.finish().text, "windows": transcriber.windows})
        write_whole(self._get_path(method, clip, f"{recogniser}.json"), text.encode())

    def _read_output(self, method: str, clip: Clip) -> Samples:
        if method == INPUT_METHOD:
            return clip.audio
        if not (path := self._get_path(method, clip, "output.npy")).exists():
            if method == DEEPFILTERNET:
                output = self.benchmark.run_method(method, clip.audio)
            else:
                weights = self.benchmark.weights
                output = dereverberate(clip.audio, SAMPLE_RATE, method, weights=weights)
            np.save(buffer := io.BytesIO(), output)
            write_whole(path, buffer.getvalue())
        return np.load(path)

    def _get_path(self, method: str, clip: Clip, name: str) -> Path:
        if method not in (INPUT_METHOD, DEEPFILTERNET):
            method += f"-{self.benchmark.weights.digest[:16]}"
        return self.folder / quote(method, "+=") / clip.digest / quote(name, "")


def run(benchmark: Benchmark) -> None:
    measure(TranscriptCache(benchmark.cache.folder / _SUBFOLDER, benchmark), RECOGNISERS, METHODS)


def measure(
    cache: TranscriptCache,
    recognisers: tuple[str, ...],
    methods: tuple[str, ...],
    *,
    cached_only: bool = False,
) -> None:
    """Transcribe what is missing, in the order given, and print the tables."""
    clips = _read_clips(cache.benchmark.data / "words")[: cache.benchmark.most_clips]
    methods = tuple(dict.fromkeys((INPUT_METHOD, *methods)))
    for recogniser in () if cached_only else recognisers:
        for method in methods:
            print(f"{recogniser} on {method}", file=sys.stderr, flush=True)
            for clip in clips:
                cache.fill(recogniser, method, clip)
    words = [len(clip.words) for clip in clips]
    errors = {(x, y): _count_errors(cache, x, y, clips) for x in recognisers for y in methods}

    def format_rate(recogniser: str, method: str) -> str:
        counts = errors[recogniser, method]
        return f"{sum(counts) / sum(words):.1%}" if counts else "-"

    def format_change(recogniser: str, method: str) -> str:
        before, after = errors[recogniser, INPUT_METHOD], errors[recogniser, method]
        return (
            compare_error_rates(words, before, after).format_change() if before and after else "-"
        )

    for title, format_cell, rows in [
        (f"word error rate, {len(clips)} recordings, {sum(words)} words", format_rate, methods),
        ("change in points (95% confidence interval)", format_change, methods[1:]),
    ]:
        cells = [[f"`{y}`", *(format_cell(x, y) for x in recognisers)] for y in rows]
        print_table([title, *recognisers], cells)


def _read_clips(folder: Path) -> list[Clip]:
    with open(folder / "index.csv", encoding="utf-8", newline="") as index:
        return [
            Clip(read_mono(Item("", str(folder / x["path"]))), split_words(x["text"], _LANGUAGE))
            for x in csv.DictReader(index)
        ]


def _count_errors(
    cache: TranscriptCache, recogniser: str, method: str, clips: list[Clip]
) -> list[int] | None:
    """Return each clip's errors, or None unless every clip is done, so that rows compare."""
    counts = []
    for clip in clips:
        if (heard := cache.read(recogniser, method, clip)) is None:
            return None
        counts.append(count_word_errors(clip.words, split_words(heard["text"], _LANGUAGE)))
    return counts


@click.command(context_settings={"show_default": True})
@click.argument("data", type=click.Path(exists=True, file_okay=False, path_type=Path))
@click.option("--recognisers", default=",".join(RECOGNISERS))
@click.option("--methods", default=",".join(METHODS), help="The input is always transcribed too.")
@click.option("--weights", help="[default: the shipped ones]")
@click.option("--cache", type=click.Path(file_okay=False, path_type=Path), default=CACHE)
@click.option("--cached-only", is_flag=True, help="Print what the cache holds, and do no work.")
def main(
    data: Path, recognisers: str, methods: str, weights: str | None, cache: Path, cached_only: bool
) -> None:
    """Count word errors on DATA/words, whose index.csv has the columns path and text."""
    benchmark = Benchmark(data.resolve(), load_weights(weights), (), Cache(cache))
    transcripts = TranscriptCache(cache / _SUBFOLDER, benchmark)
    chosen = tuple(recognisers.split(",")), tuple(split_method_list(methods))
    measure(transcripts, *chosen, cached_only=cached_only)


if __name__ == "__main__":
    main()
