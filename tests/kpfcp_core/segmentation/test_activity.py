"""The detectors of speech."""

import importlib.metadata

import numpy as np
import pytest

from kpfcp_core.segmentation import silero
from kpfcp_core.segmentation.activity import Detector
from kpfcp_core.weights.surveyor import SURVEYOR_FILE


def test_silero_in_numpy_equals_its_makers_onnx_model(mixture):
    onnxruntime = pytest.importorskip("onnxruntime")
    if not (weights := silero.read_installed_weights()):
        pytest.skip("silero-vad is not installed")
    package = importlib.metadata.distribution("silero-vad")
    model = package.locate_file("silero_vad/data/silero_vad_16k_sequence.onnx")
    clip, state = mixture[: 80 * 512], np.zeros((1, 1, 128), np.float32)
    frames = np.stack([np.pad(clip, (64, 0))[at : at + 576] for at in range(0, len(clip), 512)])
    inputs = {"input": frames, "h": state, "c": state}
    [expected] = onnxruntime.InferenceSession(model).run(["speech_probs"], inputs)
    assert expected.max() > 0.9
    assert silero.detect(weights, np.stack([clip[::-1], clip]))[1] == pytest.approx(
        expected.ravel(), abs=1e-4
    )


def test_activity_depends_on_neither_the_blocks_nor_the_level_nor_the_channel(mixture):
    detector, audio = Detector("surveyor", SURVEYOR_FILE.read_bytes()), np.tile(mixture, 3)[:, None]
    expected = detector.measure_activity([audio])[:, 0]
    assert expected.min() < 0.1 and expected.max() > 0.9
    for other in (audio / 300, np.hstack([0 * audio, audio]), np.hstack([audio, -audio])):
        activity = detector.measure_activity(np.array_split(other, 37))
        assert activity[:, 0] == pytest.approx(expected, abs=0.01)
