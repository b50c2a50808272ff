"""docs/licences.md is true of what is installed."""

import re
import tomllib
from importlib import metadata
from pathlib import Path

ROOT = Path(__file__).parent.parent
PAGE = (ROOT / "docs/licences.md").read_text(encoding="utf-8")


def test_the_pesq_notice_is_quoted_exactly():
    header = metadata.distribution("pesq").locate_file("pesq/pesq.h").read_text("cp1252")
    notice = header[header.index("DEFINITIONS:") :].partition("*****")[0]
    assert PAGE.partition("```text")[2].partition("```")[0].split() == notice.split()


def test_every_dependency_is_listed_and_none_is_under_the_gpl():
    requirements = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"]
    for name in (re.match(r"[\w-]+", line)[0] for line in requirements):
        assert f"`{name}`" in PAGE
        about = metadata.metadata(name)
        declared = [about.get("License-Expression", ""), *about.get_all("Classifier", [])]
        assert not re.search(r"\bA?GPL", " ".join(declared)), name
