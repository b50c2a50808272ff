"""How the methods sound: `python -m benchmarks.quality DATA [PART...]`."""
