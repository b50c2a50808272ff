"""This runs the parts of the quality benchmark, each of which prints Markdown tables."""

import importlib
from pathlib import Path

import click

from benchmarks.deepfilternet import DEEPFILTERNET
from benchmarks.quality.benchmark import Benchmark
from kpfcp_core.weights import load_weights

_MODULE_BY_PART = {
    "real": "real_recordings",
    "rooms": "measured_rooms",
    "paper": "paper_rooms",
    "words": "word_errors",
    "hard": "hard_cases",
    "keep": "keep_room",
    "conditions": "other_conditions",
    "arrays": "microphone_arrays",
}


@click.command()
@click.argument("data", type=click.Path(exists=True, file_okay=False, path_type=Path))
@click.argument("parts", nargs=-1, type=click.Choice(list(_MODULE_BY_PART)))
@click.option("--weights", help="[default: the shipped ones]")
@click.option("--methods", default=f"observed,{DEEPFILTERNET},refined,refined-offline")
def main(data: Path, parts: tuple[str, ...], weights: str | None, methods: str) -> None:
    """Run the named parts, or the first three. docs/results.md says what DATA holds."""
    benchmark = Benchmark(data, load_weights(weights), tuple(methods.split(",")))
    for part in parts or ("real", "rooms", "paper"):
        importlib.import_module(f"benchmarks.quality.{_MODULE_BY_PART[part]}").run(benchmark)


if __name__ == "__main__":
    main()
