"""The parts of the speed benchmarks that need no timing."""

from benchmarks.page import update_readme
from tests.test_manual_references import README


def test_a_run_changes_the_readmes_speeds_and_cost_and_nothing_else():
    speeds = {"`refined`": 901, "`refined-offline`": 902, "DeepFilterNet3": 903}
    chains = "\n".join(f"| {name} | {speed} | 7 | 1.5 |" for name, speed in speeds.items())
    old = README.read_text()
    new = update_readme(old, {"chains": chains, "refined_hours": "904"})
    changed = [y for x, y in zip(old.split(), new.split(), strict=True) if x != y]
    assert sorted(changed) == ["901", "902", "903", "904"]
    for name, speed in speeds.items():
        assert any(x.startswith(f"| {name}") and x.endswith(f" {speed} |") for x in new.split("\n"))
