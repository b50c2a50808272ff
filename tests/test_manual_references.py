"""The manual's links lead somewhere, and a figure that it repeats equals its source."""

import re

import pytest

from kpfcp_core.weights import load_weights
from tests.support import ROOT

README = ROOT / "README.md"
PAGES = [README, *sorted((ROOT / "docs").glob("*.md"))]


def read_prose(page):
    return re.sub(r"^```.*?^```", "", page.read_text(), flags=re.S | re.M)


def read_section(page, heading):
    return read_prose(ROOT / page).split(f"\n## {heading}\n")[1].split("\n## ")[0]


def read_table(page, heading):
    """Return the cells of a section's table, by the row's first cell and the column's header."""
    lines = re.findall(r"^\|(.*)\|$", read_section(page, heading), re.M)
    header, _, *rows = ([cell.strip(" *") for cell in line.split("|")] for line in lines)
    return {row[0]: dict(zip(header, row, strict=True)) for row in rows}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_every_link_leads_to_a_page_and_a_heading(page):
    for file, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", read_prose(page)):
        target = page.parent / file if file else page
        assert target.exists(), file
        if anchor:
            headings = re.findall(r"^#+ (.*)", read_prose(target), re.M)
            anchors = [re.sub(r"[^\w -]", "", x).lower().replace(" ", "-") for x in headings]
            assert anchor in anchors, (file, anchor)


def test_the_readme_links_to_every_page():
    assert {page.name for page in PAGES[1:]} == set(
        re.findall(r"docs/(.+?\.md)", README.read_text())
    )


@pytest.mark.parametrize(
    ("row", "name"),
    [
        ("`refined-offline`", "`refined-offline`"),
        ("`refined`, the default", "`refined`"),
        ("DeepFilterNet3", "DeepFilterNet3"),
        ("The input", "the input"),
    ],
)
def test_the_readmes_table_equals_its_sources(row, name):
    cells = read_table("README.md", "Figures")[row]
    scores = read_table("docs/results.md", "Real recordings")
    assert cells["DNSMOS"] == scores["DNSMOS, by `--score`"][name]
    errors = read_table("docs/results.md", "Word errors")
    assert cells["word errors"] == errors[row.partition(",")[0]]["Whisper-base"]
    speeds = read_table("docs/performance.md", "Whole recordings")
    assert cells["times real time"] == speeds.get(name, {}).get("times real time", "")


def test_the_readmes_gains_and_cost_equal_their_sources():
    figures = " ".join(read_section("README.md", "Figures").split())
    pesq = read_table("docs/results.md", "The paper's rooms, both chains")["PESQ"]
    offline, causal = (
        float(pesq[method]) - float(pesq["the input"])
        for method in ("`refined-offline`", "`refined`")
    )
    gains = read_section("docs/results.md", "What each part gives")
    paper = float(re.search(r"^\| `kpfcp:5` \| (\S+)", gains, re.M)[1])
    assert f"gain {offline:.1f} and {causal:.1f} PESQ" in figures
    assert f"the paper's own method {paper:.1f}." in figures
    errors = read_table("docs/results.md", "Word errors")["`refined-offline+keep_room=0`"]
    assert f"to {errors['Whisper-base']} word errors" in figures
    cost = re.search(r"\d+ core-hours", read_section("docs/performance.md", "10,000 hours"))[0]
    assert f"10,000 hours take about {cost}" in figures


@pytest.mark.parametrize(
    ("row", "network", "folder"),
    [
        ("BandNet", "bandnet", "causal"),
        ("BandNet, offline", "bandnet_offline", "offline"),
        ("GTCRN", "gtcrn", "gtcrn"),
    ],
)
def test_the_model_cards_steps_and_hours_are_those_of_the_shipped_weights(row, network, folder):
    runs, card = load_weights().training[network], "docs/model-card.md"
    hours = read_table(card, "The networks")[row]["core-hours of training"]
    assert hours.split(",")[0] == f"{sum(run['core_hours'] for run in runs):.1f}"
    steps = re.findall(rf"-o {folder}-\d+ --steps (\d+)", (ROOT / card).read_text())
    assert sum(map(int, steps)) == sum(run["steps"] for run in runs)
