"""Helpers that make and decode audio files, for the tests of `transforms.audio`."""

import io
import shutil
import subprocess

import pytest
import soundfile as sf

from tests.support import RATE, run_cli_without_beam
from transforms.audio.decode import Selection, open_clip

ID3V2 = b"ID3\4\0\0\0\0\0\x10TIT2\0\0\0\6\0\0\3Title"
ID3V1 = b"TAG" + bytes(125)
VIDEO_INPUT = ["-f", "lavfi", "-i", "color=size=16x16:rate=5:duration=2"]

needs_ffmpeg = pytest.mark.skipif(not shutil.which("ffmpeg"), reason="ffmpeg is not installed")


def read_audio(source, **selection):
    source = source if isinstance(source, bytes) else str(source)
    with open_clip(source, Selection(**selection)) as clip:
        return clip.read(600)


def encode_audio(audio, container="WAV", subtype="PCM_16", rate=RATE):
    sf.write(buffer := io.BytesIO(), audio, rate, subtype, format=container)
    return buffer.getvalue()


def run_ffmpeg(*arguments):
    command = ["ffmpeg", "-v", "error", *arguments]
    return subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout


def run_passthrough(source, target, *options, status=0):
    """Run `kpfcp dereverb` with the method that leaves the audio as it is."""
    return run_cli_without_beam(
        "dereverb", source, "-o", target, "--method", "observed", *options, status=status
    )
