"""`kpfcp stream` dereverberates 16-bit PCM from standard input to standard output."""

import contextlib
import os
import stat
import sys

import numpy as np

from kpfcp_core.array_types import Samples
from kpfcp_core.errors import InputError
from pipelines.job_options import JobError, ModelOptions
from transforms import storage
from transforms.steps.method_set import MethodSet

_READ_BYTES = 1 << 16


def stream(
    model: ModelOptions, method: str | None, rate: int, channels: int, channel: int | None
) -> None:
    _check_output(model.weights)
    with contextlib.redirect_stdout(sys.stderr):  # a user's model may print
        _stream(model, method, rate, channels, channel)


def _stream(
    model: ModelOptions, method: str | None, rate: int, channels: int, channel: int | None
) -> None:
    method_set = MethodSet.configure(() if method is None else (method,), **vars(model))
    dereverberator = method_set.make_dereverberator(method_set.names[0], rate, channels, channel)
    if dereverberator.latency is None:
        subject = "an estimator" if model.estimator else method
        raise InputError(f"{subject} looks ahead, so it cannot stream: use refined")
    if os.isatty(0) or os.isatty(1):
        raise InputError("stream reads and writes raw 16-bit PCM: put it between two pipes")
    pending, clipped = b"", 0
    try:
        while data := os.read(0, _READ_BYTES):  # takes what there is, without waiting for more
            pending += data
            whole = len(pending) - len(pending) % (2 * channels)
            chunk, pending = np.frombuffer(pending[:whole], "<i2"), pending[whole:]
            clipped += _write_pcm(dereverberator.process(chunk.reshape(-1, channels)))
        clipped += _write_pcm(dereverberator.flush())
    except BrokenPipeError:  # the reader has closed the pipe
        return
    if clipped:
        print(f"kpfcp: {clipped} samples were clipped; turn the input down", file=sys.stderr)
    if pending:
        raise JobError("the input ended within a sample: is it 16-bit, with as many --channels?")


def _check_output(weights: str | None) -> None:
    """Refuse a standard output that the shell has pointed at a file that is being read."""
    if not stat.S_ISREG((written := os.fstat(1)).st_mode):
        return
    if os.path.samestat(written, os.fstat(0)):
        raise InputError("standard output is the same file as standard input: choose another")
    path = storage.normalise(weights or os.devnull)
    if os.path.exists(path) and os.path.samestat(written, os.stat(path)):
        raise InputError(f"standard output is the input {weights}: choose another file")


def _write_pcm(audio: Samples) -> int:
    """Write audio, and count the clipped samples: a live stream cannot be turned down later."""
    exact = np.rint(audio * 32768)
    limited = exact.clip(-32768, 32767)
    data = memoryview(limited.astype("<i2").tobytes())
    while data:
        data = data[os.write(1, data) :]
    return int((limited != exact).sum())
