import numpy as np
import pytest
import soundfile as sf
from click.testing import CliRunner

from kpfcp_core.networks.surveyor.model import SHAPES
from kpfcp_core.weights.container import unpack
from pipelines.train_surveyor import main
from tests.support import CLIPS, RATE, simulate_room


@pytest.mark.slow
def test_it_learns_and_writes_weights_of_the_shipped_kind(tmp_path, monkeypatch):
    monkeypatch.setattr("kpfcp_core.training.tasks.surveyor._VALID_EXAMPLES", 8)
    noise = np.random.default_rng(0).normal(0, 0.1, (2, RATE))
    files = {"rirs/held": simulate_room(0.3).full / 2, "rirs/b": simulate_room(0.5).full / 2}
    for name, audio in (files | {"noise/a": noise[0], "noise/b": noise[1]}).items():
        (tmp_path / name).parent.mkdir(exist_ok=True)
        sf.write(tmp_path / f"{name}.wav", audio, RATE, "FLOAT")
    arguments = [
        CLIPS,
        "--valid",
        CLIPS,
        "--rirs",
        tmp_path / "rirs",
        "--noise",
        tmp_path / "noise",
    ]
    arguments += ["-o", tmp_path / "w", "--examples", 48, "--steps", 60, "--hold-out"]

    def run(pattern):
        return CliRunner().invoke(main, [*map(str, arguments), pattern], catch_exceptions=False)

    assert "of their own" in run("nothing").output
    snr_errors_db = [float(line.split()[-1]) for line in run("held").output.splitlines()]
    assert snr_errors_db[-1] < snr_errors_db[0] - 1
    tensors, metadata = unpack("surveyor", (tmp_path / "w").read_bytes())
    assert {name: value.shape for name, value in tensors.items()} == SHAPES
    assert metadata["training"]["steps"] == 60
