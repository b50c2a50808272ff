"""`python -m benchmarks.quality DATA [PART...]` measures how the methods sound."""
