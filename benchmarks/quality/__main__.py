"""Runs the parts of the quality benchmark, each of which prints Markdown tables."""

import importlib
from pathlib import Path

import click

from benchmarks.peers import DEEPFILTERNET
from benchmarks.quality.benchmark import Benchmark
from kpfcp_core.weights import load_weights

_PARTS = ("real", "rooms", "paper")
_FURTHER_PARTS = ("hard", "keep", "conditions", "arrays")


@click.command()
@click.argument("data", type=click.Path(exists=True, file_okay=False, path_type=Path))
@click.argument("parts", nargs=-1, type=click.Choice(_PARTS + _FURTHER_PARTS))
@click.option("--weights", help="[default: the shipped ones]")
@click.option("--methods", default=f"observed,{DEEPFILTERNET},refined,refined-offline")
def main(data: Path, parts: tuple[str, ...], weights: str | None, methods: str) -> None:
    """Run the named parts, or the first three. docs/results.md says what DATA holds."""
    benchmark = Benchmark(data, load_weights(weights), tuple(methods.split(",")))
    for part in parts or _PARTS:
        importlib.import_module(f"benchmarks.quality.{part}").run(benchmark)


if __name__ == "__main__":
    main()
