"""The benchmarks run DeepFilterNet3 as any user would: as the method in `examples/`."""

DEEPFILTERNET = "DeepFilterNet3"
"""This is its name in the tables, and for `--methods`."""
DEEPFILTERNET_METHOD = "python:examples.deepfilternet:DeepFilterNet3"
