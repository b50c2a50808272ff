import os

import numpy as np
import pytest
import safetensors.numpy
import torch

from kpfcp_core import InputError, dereverberate
from kpfcp_core.weights import SHIPPED, Weights, load_weights
from tests.support import RATE


def test_the_shipped_weights_say_how_they_were_made():
    training = load_weights().training
    for run in [run for runs in training.values() for run in runs]:
        assert run["steps"] > 500
        assert run["data"]["train"]["minutes"] > 100
        assert "seed" in run["recipe"]


def test_the_package_holds_under_10_mb_of_weights():
    assert sum(path.stat().st_size for path in SHIPPED.parent.glob("*.safetensors")) < 10e6


def test_weights_without_a_refiner_default_to_kpfcp(tmp_path, mixture):
    path = tmp_path / "w.safetensors"
    path.write_bytes(Weights(load_weights().gtcrn).to_bytes())
    assert np.array_equal(
        dereverberate(mixture, RATE, weights=path), dereverberate(mixture, RATE, "kpfcp")
    )
    with pytest.raises(InputError, match="no refiner"):
        dereverberate(mixture, RATE, "refined", weights=path)


def test_an_authors_checkpoint_loads(shared, tmp_path):
    found = np.load(shared / "vectors" / "gtcrn.npz")
    theirs = {k.removeprefix("weights/"): found[k] for k in found if k.startswith("weights/")}
    torch.save(
        {"epoch": 1, "model": {k: torch.tensor(v) for k, v in theirs.items()}}, tmp_path / "m.tar"
    )
    safetensors.numpy.save_file(theirs, tmp_path / "m.safetensors")
    wanted = load_weights(shared / "vectors" / "gtcrn.npz").digest
    assert [load_weights(path).digest for path in tmp_path.iterdir()] == [wanted, wanted]


def test_a_checkpoint_cannot_run_code(tmp_path):
    class Surprise:
        def __reduce__(self):
            return os.mkdir, (str(tmp_path / "ran"),)

    torch.save({"model": Surprise()}, tmp_path / "m.tar")
    with pytest.raises(InputError, match=r"m\.tar.*run code"):
        load_weights(tmp_path / "m.tar")
    assert not (tmp_path / "ran").exists()


def changed(name, value):
    return Weights(
        {k: v for k, v in (load_weights().gtcrn | {name: value}).items() if v is not None}
    )


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (b"", "neither"),
        (SHIPPED.read_bytes()[:-100], "not a readable"),
        (SHIPPED.read_bytes().replace(b'"format_version":"3"', b'"format_version":"9"'), "newer"),
        (changed("up.1.conv.bias", None).to_bytes(), "up.1.conv.bias is missing"),
        (changed("up.1.conv.bias", np.zeros(3, np.float32)).to_bytes(), "shape"),
        (changed("up.1.conv.bias", np.full(2, np.nan, np.float32)).to_bytes(), "NaN"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_weights_are_refused_by_name(tmp_path, data, cause):
    (tmp_path / "bad").write_bytes(data)
    with pytest.raises(InputError, match=f"bad: .*{cause}"):
        load_weights(tmp_path / "bad")
