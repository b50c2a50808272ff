"""This runs the parts of the quality benchmark, each of which prints Markdown tables."""

import importlib
import sys
import time
from pathlib import Path

import click

from benchmarks.deepfilternet import DEEPFILTERNET
from benchmarks.quality.benchmark import CACHE, Benchmark
from benchmarks.quality.cache import Cache
from kpfcp_core.weights import load_weights

_MODULE_BY_PART = {
    "real": "real_recordings",
    "rooms": "measured_rooms",
    "paper": "paper_rooms",
    "words": "word_errors",
    "hard": "hard_cases",
    "opening": "opening",
    "level": "dc_and_level",
    "top": "top_octaves",
    "no-room": "without_room",
    "keep": "keep_room",
    "conditions": "other_conditions",
    "arrays": "microphone_arrays",
}


@click.command()
@click.argument("data", type=click.Path(exists=True, file_okay=False, path_type=Path))
@click.argument("parts", nargs=-1, type=click.Choice(list(_MODULE_BY_PART)))
@click.option("--weights", help="[default: the shipped ones]")
@click.option("--methods", default=f"observed,{DEEPFILTERNET},refined,refined-offline")
@click.option(
    "--cache",
    type=click.Path(file_okay=False, path_type=Path),
    default=CACHE,
    show_default=True,
    help="Rooms, outputs and scores are kept here. Those of the refined chains are redone when the "
    "weights or the code change. After changing another method or a score, delete the folder.",
)
@click.option("--clips", type=click.IntRange(1), help="Cut every set short, to try the code out.")
def main(
    data: Path,
    parts: tuple[str, ...],
    weights: str | None,
    methods: str,
    cache: Path,
    clips: int | None,
) -> None:
    """Run the named parts, or the first three. docs/results.md says what DATA holds."""
    names = tuple(methods.split(","))
    benchmark = Benchmark(data, load_weights(weights), names, Cache(cache), clips)
    for part in parts or ("real", "rooms", "paper"):
        start = time.process_time()
        importlib.import_module(f"benchmarks.quality.{_MODULE_BY_PART[part]}").run(benchmark)
        print(f"{part} took {time.process_time() - start:.0f} s of CPU time", file=sys.stderr)


if __name__ == "__main__":
    main()
