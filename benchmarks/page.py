"""This writes docs/performance.md from one run, and copies its leading figures to the README."""

import re
from pathlib import Path

from benchmarks.baseline import BASELINE, prepare_trees
from benchmarks.measure import ROOT, describe_machine
from kpfcp_core.array_types import Samples

PAGE = ROOT / "docs" / "performance.md"
_TEMPLATE = Path(__file__).with_name("performance.template.md")


def write_page(audio: Samples, scale: float, path: Path) -> None:
    from benchmarks import (  # only now, since they load torch
        chain_speed,
        command_speed,
        method_speed,
        microphone_array_speed,
        network_speed,
    )

    trees = prepare_trees()
    figures = {"machine": describe_machine(), "baseline": BASELINE}
    figures |= chain_speed.measure(audio[: round(min(scale, 1) * len(audio))], trees)
    figures |= command_speed.measure(audio, trees, scale)
    for part in (method_speed, network_speed, microphone_array_speed):
        figures |= part.run(audio)
    path.write_text(_TEMPLATE.read_text().format_map(figures))
    if path.resolve() == PAGE:
        readme = ROOT / "README.md"
        readme.write_text(update_readme(readme.read_text(), figures))


def update_readme(text: str, figures: dict[str, str]) -> str:
    """Put in the cost of 10,000 hours, and each method's speed at the end of its row."""
    for name, speed in re.findall(r"^\| (\S+) \| (\d+) \|", figures["chains"], re.M):
        row = rf"^(\| {re.escape(name)}[ ,].*\| )\d+ \|$"
        text = re.sub(row, rf"\g<1>{speed} |", text, flags=re.M)
    cost = r"(10,000\shours\stake\sabout\s)\d+"
    return re.sub(cost, rf"\g<1>{figures['refined_hours']}", text)
