"""`--channel` decodes a recording once, though it listens to the other channels too."""

from unittest import mock

import numpy as np
import pytest
import soundfile as sf

from schemas.records import Item
from tests.support import RATE, run_cli_without_beam
from transforms.audio.clip import FileClip
from transforms.steps.load import Load, start_utterance


def load(path, channel, is_streamed):
    step = Load(channel, may_stream=is_streamed, stream_above_s=0)
    utterance = step.apply(start_utterance(Item("a", str(path))))
    audio = np.concatenate(list(utterance.stream)) if is_streamed else utterance.audio
    return audio[:, 0], utterance.header.add_notes().add_notes().note


@pytest.mark.parametrize("is_streamed", [False, True])
@pytest.mark.parametrize("channel", [0, 1])
def test_one_pass_gives_the_channel_and_the_warning(tmp_path, mixture, channel, is_streamed):
    sf.write(path := tmp_path / "a.flac", np.stack([mixture / 30, mixture], 1), RATE)
    with mock.patch.object(FileClip, "blocks", autospec=True, side_effect=FileClip.blocks) as spy:
        audio, note = load(path, channel, is_streamed)
    assert spy.call_count == 1
    assert np.array_equal(audio, sf.read(path)[0][:, channel])
    assert (note or "").count("leaves out speech") == 1 - channel


@pytest.mark.parametrize("is_streamed", [False, True])
def test_damage_to_another_channel_loses_nothing(tmp_path, is_streamed):
    stereo = np.random.default_rng(0).normal(0, 0.1, (200_000, 2)).astype(np.float32)
    stereo[100_000, 1] = np.nan
    sf.write(path := tmp_path / "a.wav", stereo, RATE, "FLOAT")
    assert np.array_equal(load(path, 0, is_streamed)[0], stereo[:, 0])


def test_a_streamed_array_warns_too_in_one_pass(tmp_path, mixture):
    sf.write(path := tmp_path / "a.wav", np.stack([mixture / 30, mixture], 1), RATE)
    options = ["--array", "--channel", 0, "--method", "wpe"]
    with mock.patch.object(FileClip, "blocks", autospec=True, side_effect=FileClip.blocks) as spy:
        printed = run_cli_without_beam("dereverb", path, "-o", tmp_path / "dry.wav", *options)
    assert spy.call_count == 1
    assert printed.count("leaves out speech") == 1
