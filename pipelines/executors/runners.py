"""The old name of `choose_executor`, which `planning/scan.py` still uses."""

from types import SimpleNamespace

from pipelines.executors.registry import choose_executor

Runner = SimpleNamespace(
    parse=lambda options: SimpleNamespace(builds_only=choose_executor(options).is_dry_run())
)
