"""Work that began with an older release's shipped weights goes on with them."""

import json
import shutil

import pytest

from kpfcp_core.legacy.released_weights import read_released
from kpfcp_core.weights import SHIPPED, load_weights
from tests.support import (
    CLIPS,
    ROOT,
    TINY_RECIPE,
    read_audio_bytes,
    read_checkpoint,
    read_run_file,
    run_cli_without_beam,
)

RETIRED = SHIPPED.with_name("retired-1.safetensors")
WITH_REFINER = SHIPPED.with_name("retired-3.safetensors")
OWN = ROOT / "tests" / "stored" / "v1" / "weights.safetensors"
RETIRED_SHA256 = "ea92b0df328016c2ad8c7d5a05ee79db200864eeb10fa4ec5f8e074524ce30f2"
WITH_REFINER_SHA256 = "708c0d7fee989ca552028f20516ec4d3624dccb786527c5d2f731ea6ec12d275"
SMALL_OFFLINE_SHA256 = "612e01a62634c4a3828682ed7f2f02333e4a70984b47615e1e9935289dd3fe11"


def write_released_weights(folder, digest):
    path = folder / "then.safetensors"
    path.write_bytes(read_released(digest))
    return path


def read_weights_digest(dataset):
    return read_run_file(dataset)["weights_sha256"]


@pytest.mark.parametrize("digest", [RETIRED_SHA256, WITH_REFINER_SHA256, SMALL_OFFLINE_SHA256])
def test_a_dataset_keeps_its_weights_until_it_is_overwritten(tmp_path, corpus, digest):
    retired = write_released_weights(tmp_path, digest)
    first, both = [corpus / "s0/u04.wav"], [corpus / "s0/u04.wav", corpus / "s1/u05.wav"]
    out, old = tmp_path / "out", tmp_path / "old"
    run_cli_without_beam("dereverb", *both, "-o", old, "--weights", retired)
    run_cli_without_beam("dereverb", *first, "-o", out, "--weights", retired)

    assert "older release's weights" in run_cli_without_beam("dereverb", *both, "-o", out)
    assert read_audio_bytes(out) == read_audio_bytes(old)
    assert read_weights_digest(out) == digest

    assert "older" not in run_cli_without_beam("dereverb", *both, "-o", out, "--overwrite")
    assert read_weights_digest(out) == load_weights().digest != digest


@pytest.mark.parametrize(("before", "after"), [(RETIRED, OWN), (OWN, SHIPPED), (SHIPPED, RETIRED)])
def test_any_other_change_of_weights_is_refused(tmp_path, corpus, before, after):
    arguments = ["dereverb", corpus / "s0/u04.wav", "-o", tmp_path, "--weights"]
    run_cli_without_beam(*arguments, before)
    assert "weights was" in run_cli_without_beam(*arguments, after, status=2)


@pytest.mark.slow
def test_the_curves_of_a_reproduction_have_its_tables_weights(tmp_path, corpus):
    arguments = ["reproduce", corpus / "s0/u04.wav", "-o", tmp_path, "--no-audio"]
    run_cli_without_beam(*arguments, "--weights", RETIRED)
    shutil.rmtree(tmp_path / "segmental")
    run_cli_without_beam(*arguments)
    assert read_weights_digest(tmp_path / "segmental") == RETIRED_SHA256


@pytest.mark.parametrize("digest", [RETIRED_SHA256, SMALL_OFFLINE_SHA256])
@pytest.mark.slow
def test_a_training_run_resumes_behind_the_gtcrn_that_it_began_with(tmp_path, digest):
    arguments = ["train", CLIPS, "--valid", CLIPS, "-o", tmp_path, "--network", "refiner"]
    arguments += TINY_RECIPE
    run_cli_without_beam(
        *arguments, "--weights", write_released_weights(tmp_path, digest), "--steps", 1
    )
    assert "start was" in run_cli_without_beam(*arguments, "--weights", OWN, "--steps", 2, status=2)
    run_cli_without_beam(*arguments, "--weights", SHIPPED, "--steps", 2)
    metadata = read_checkpoint(tmp_path)[1]
    assert (metadata["progress"]["step"], metadata["run"]["start"]) == (2, digest)


@pytest.mark.parametrize(
    "then", [RETIRED, SHIPPED.with_name("retired-2.safetensors"), WITH_REFINER]
)
@pytest.mark.slow
def test_a_run_that_moved_the_shipped_refiner_resumes(tmp_path, then):
    arguments = [
        "train",
        CLIPS,
        "--valid",
        CLIPS,
        "-o",
        tmp_path,
        "--network",
        "refiner",
        *TINY_RECIPE,
    ]
    arguments += ["--weights", OWN, "--refiner-from"]
    run_cli_without_beam(*arguments, then, "--steps", 1)
    start = read_checkpoint(tmp_path)[1]["run"]["start"]
    run_cli_without_beam(*arguments, SHIPPED, "--steps", 2)
    metadata = read_checkpoint(tmp_path)[1]
    assert (metadata["progress"]["step"], metadata["run"]["start"]) == (2, start)


def test_a_dataset_begun_before_bandnet_keeps_no_room(tmp_path, corpus):
    first, both = [corpus / "s0/u04.wav"], [corpus / "s0/u04.wav", corpus / "s1/u05.wav"]
    out, driest = tmp_path / "out", tmp_path / "driest"
    run_cli_without_beam(
        "dereverb", *first, "-o", out, "--weights", SHIPPED.with_name("retired-2.safetensors")
    )
    run = json.loads((out / "_run.json").read_text())
    for name in ("keep_room_s", "max_attenuation_db", "array"):
        del run["settings"][name]
    (out / "_run.json").write_text(json.dumps(run))

    assert "weights cannot keep" in run_cli_without_beam(
        "dereverb", *both, "-o", out, "--keep-room", 0.2, status=2
    )
    assert "older release's weights" in run_cli_without_beam("dereverb", *both, "-o", out)
    run_cli_without_beam(
        "dereverb", *both, "-o", driest, "--keep-room", 0, "--weights", WITH_REFINER
    )
    assert read_audio_bytes(out) == read_audio_bytes(driest)


@pytest.mark.parametrize(
    ("network", "named"), [("bandnet", []), ("bandnet-offline", ["--blocks", 4])]
)
def test_a_shipped_bandnet_can_be_adapted_though_it_has_grown(tmp_path, network, named):
    arguments = [
        "train",
        CLIPS,
        "--valid",
        CLIPS,
        "--network",
        network,
        *TINY_RECIPE,
        *named,
        "--weights",
    ]
    field = network.replace("-", "_")

    def blocks(path=None):
        return load_weights(path).bandnets[field].design.blocks

    output = run_cli_without_beam(*arguments, SHIPPED, "-o", tmp_path / "new", "--steps", 1)
    assert ("keeps them all" in output) == bool(named)
    assert blocks(tmp_path / "new/weights.safetensors") == blocks() > blocks(WITH_REFINER)

    run_cli_without_beam(*arguments, WITH_REFINER, "-o", tmp_path / "old", "--steps", 1)
    run_cli_without_beam(*arguments, SHIPPED, "-o", tmp_path / "old", "--steps", 2)
    metadata = read_checkpoint(tmp_path / "old")[1]
    assert (metadata["progress"]["step"], metadata["run"]["blocks"]) == (2, blocks(WITH_REFINER))
