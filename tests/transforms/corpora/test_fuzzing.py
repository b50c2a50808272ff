import os
import subprocess
import sys

import pytest

from tests.support import ROOT


@pytest.mark.slow
def test_corrupt_manifests_and_headers_give_rows_or_an_input_error(tmp_path):
    result = subprocess.run(
        [sys.executable, "-m", "tests.transforms.corpora.fuzzing", tmp_path, "150"],
        cwd=ROOT,
        env=os.environ | {"PATH": ""},  # without ffmpeg, which is slow to start and is not ours
        capture_output=True,
        text=True,
    )
    assert result.returncode == 0, f"{(tmp_path / 'case').read_text()}\n{result.stderr[-3000:]}"
    read, refused = map(int, result.stdout.split())
    assert min(read, refused) > 500
