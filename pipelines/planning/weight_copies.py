"""A dataset's copies of its weights, with which it resumes after an upgrade ships others."""

from kpfcp_core.weights import Weights, weights_for_resume
from kpfcp_core.weights.surveyor import surveyor_for_resume
from schemas.run import Run
from transforms import storage
from transforms.storage.dataset import Dataset

WEIGHTS_COPY = "_work/weights.safetensors"
SURVEYOR_COPY = "_work/surveyor.safetensors"


def write_copies(dataset: Dataset, copies: dict[str, bytes]) -> None:
    """Write each copy that the dataset lacks."""
    for name, data in copies.items():
        if not storage.exists(url := f"{dataset.url}/{name}"):
            dataset.write(url, data)


def choose_weights(dataset: Dataset, run: Run, requested: Weights) -> Weights:
    """Return the weights with which the dataset goes on. See `weights_for_resume`."""
    if requested.digest == run.weights_sha256:  # as usual, and then the copy is not downloaded
        return requested
    return weights_for_resume(requested, run.weights_sha256, _read_copy(dataset, WEIGHTS_COPY))


def choose_surveyor(dataset: Dataset, run: Run | None) -> bytes:
    """Return the file of the surveyor that the dataset began with, or the shipped one."""
    if not run:
        return surveyor_for_resume(None, None)
    digest = (
        run.weights_sha256 if run.job == "survey" else run.flatten_settings().get("score.surveyor")
    )
    return surveyor_for_resume(digest, _read_copy(dataset, SURVEYOR_COPY))


def _read_copy(dataset: Dataset, name: str) -> bytes | None:
    try:
        return storage.read(f"{dataset.url}/{name}")
    except FileNotFoundError:
        return None
