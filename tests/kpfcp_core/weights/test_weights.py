import hashlib
import json
import os

import numpy as np
import pytest
import safetensors.numpy
import torch

from kpfcp_core import InputError, dereverberate
from kpfcp_core.legacy.released_weights import read_released
from kpfcp_core.weights import SHIPPED, Weights, load_weights, parse_weights
from tests.support import RATE

RELEASED = {
    "ea92b0df328016c2ad8c7d5a05ee79db200864eeb10fa4ec5f8e074524ce30f2": "retired-1.safetensors",
    "02ef9864693442e7bc63b78b5a955c0716673e939444987c3ba6b643e90e0518": "retired-2.safetensors",
    "708c0d7fee989ca552028f20516ec4d3624dccb786527c5d2f731ea6ec12d275": "retired-3.safetensors",
    "612e01a62634c4a3828682ed7f2f02333e4a70984b47615e1e9935289dd3fe11": None,
    "e5d1227d481359ba37233becdf97936f93055575b99e5443c24a831622455b5c": "retired-4.safetensors",
}


def test_the_shipped_weights_say_how_they_were_made():
    training = load_weights().training
    assert all(training[name] for name in ("gtcrn", "bandnet", "bandnet_offline"))
    for run in [run for runs in training.values() for run in runs]:
        assert run["steps"] > 500
        assert run["data"]["train"]["minutes"] > 100
        assert "seed" in run["recipe"]


def test_the_package_holds_under_25_mb_of_weights():
    assert sum(path.stat().st_size for path in SHIPPED.parent.rglob("*.safetensors")) < 25e6


@pytest.mark.parametrize(("digest", "file"), RELEASED.items())
def test_every_released_set_is_rebuilt_to_its_digest(digest, file):
    assert parse_weights(read_released(digest), "released").digest == digest
    assert not file or load_weights(SHIPPED.with_name(file)).digest == digest


def test_each_released_network_is_stored_once_under_its_hash():
    index = json.loads((SHIPPED.parent / "released/index.json").read_bytes())
    named = {name for release in index.values() for name in release["networks"].values()}
    files = (SHIPPED.parent / "released").glob("*.safetensors")
    hashes = {x.stem: hashlib.sha256(x.read_bytes()).hexdigest()[:16] for x in files}
    assert hashes == {name: name for name in named}


def test_weights_without_a_refiner_default_to_kpfcp(tmp_path, mixture):
    path = tmp_path / "w.safetensors"
    path.write_bytes(Weights(load_weights().gtcrn).to_bytes())
    assert np.array_equal(
        dereverberate(mixture, RATE, weights=path), dereverberate(mixture, RATE, "kpfcp")
    )
    with pytest.raises(InputError, match="no refiner"):
        dereverberate(mixture, RATE, "refined", weights=path)


def test_an_authors_checkpoint_loads(shared, tmp_path):
    vectors = np.load(shared / "vectors" / "gtcrn.npz")
    theirs = {k.removeprefix("weights/"): vectors[k] for k in vectors if k.startswith("weights/")}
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
        (SHIPPED.read_bytes().replace(b'"format_version":"4"', b'"format_version":"9"'), "newer"),
        (SHIPPED.read_bytes().replace(rb"\"bandnet\": 3", rb"\"bandnet\": 9"), "9, which needs"),
        (SHIPPED.read_bytes().replace(rb"\"bandnet\": 3", rb"\"bandnet\": 0"), "chain version"),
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
