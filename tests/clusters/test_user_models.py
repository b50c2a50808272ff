"""A user's models reach workers that can see neither the module nor the ONNX file."""

from pathlib import Path

import numpy as np
import soundfile as sf

from tests.onnx_models import write_gain_model
from tests.support import RATE, decode_cell, read_rows, run_cli
from tests.user_modules import write_module

# The command reads `max_seconds` once it has read both files, and before any worker starts.
SOURCE = """
import os

class Half:
    def __call__(self, audio, sample_rate):
        return audio / 2

    @property
    def max_seconds(self):
        for name in filter(os.path.exists, ["mine.py", "m.onnx"]):
            os.remove(name)
"""


def test_they_travel_to_dask_workers(user_folder, mixture):
    write_module("mine", SOURCE)
    sf.write("a.wav", mixture[:RATE], RATE)
    methods = f"{write_gain_model(Path('m.onnx'))},python:mine:Half"
    flags = ["--workers", 1, "--", "--runner=DaskRunner"]
    run_cli("dereverb", "a.wav", "-o", "out", "--methods", methods, *flags)
    assert not Path("mine.py").exists() and not Path("m.onnx").exists()
    outputs = [decode_cell(row["audio"]) for row in read_rows("out")]
    assert len(outputs) == 2 and np.allclose(outputs, mixture[:RATE] / 2, atol=1e-4)
