"""A model in an ONNX file, with one input and one output of (1, samples) or (samples,)."""

from __future__ import annotations

import math
import os
import posixpath
import re
import tempfile
import threading
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, ClassVar

import numpy as np

from kpfcp_core.array_types import Samples
from kpfcp_core.errors import InputError
from kpfcp_core.extras import require_package
from kpfcp_core.fingerprint import fingerprint_files
from kpfcp_core.user_code import blame_user_code
from kpfcp_core.user_models.model import LoadedModel, drop_batch_axis

MAX_CARRIED_BYTES = 64 << 20
"""A local model of up to this size travels with the job. Workers read a larger one themselves."""

_GRAPH = "<graph>"
"""This stands for the model's own file, among the files that hold its weights."""
_DATA_LOCATION = re.compile(rb"\x0a\x08location\x12([\x01-\x7f]|[\x80-\xff][\x01-\x7f])")
"""In protobuf, this comes before the name of a file of external data. The group is its length."""
_TYPES = {"tensor(float)": np.float32, "tensor(float16)": np.float16, "tensor(double)": np.float64}
_LOCK = threading.Lock()
_SESSIONS: dict[tuple[str, str], Any] = {}


@dataclass(frozen=True)
class OnnxModel:
    """A `UserModel` that ONNX Runtime runs, on one thread."""

    extras: ClassVar[tuple[str, ...]] = ("mos",)

    name: str
    path: str
    fingerprint: str
    files: Mapping[str, bytes] = field(repr=False, compare=False)
    """These are the graph and its external data, or nothing if they are too large to carry."""

    def __post_init__(self) -> None:
        for relative in self.files:  # they may come from a job's plan, and are written out by name
            _check_inside_folder(self.name, relative)

    @classmethod
    def open(cls, name: str, file: str, read: Callable[[str], bytes]) -> OnnxModel:
        require_package("onnxruntime", name)
        files, remote = _read_files(name, file, read), "://" in file
        carried = remote or sum(map(len, files.values())) <= MAX_CARRIED_BYTES
        path = file if remote else os.path.abspath(os.path.expanduser(file))
        fingerprint = fingerprint_files(files)
        cls(name, path, fingerprint, files).load("cpu")  # only the workers need have the device
        return cls(name, path, fingerprint, files if carried else {})

    def load(self, device: str) -> LoadedModel:
        with _LOCK:
            if (key := (self.fingerprint, device)) not in _SESSIONS:
                files = self.files or self._read_again()
                with blame_user_code(f"cannot load {self.name}"):
                    _SESSIONS[key] = _start_session(files, device)
        return _describe(self.name, _SESSIONS[key])

    def _read_again(self) -> Mapping[str, bytes]:
        try:
            files = _read_files(self.name, self.path, lambda path: Path(path).read_bytes())
        except InputError as error:
            advice = f"a file of over {MAX_CARRIED_BYTES >> 20} MB must be at that path on each"
            raise InputError(f"on a worker, {error}: {advice}") from error
        if fingerprint_files(files) != self.fingerprint:
            raise InputError(f"{self.path} is another model on a worker than when the job began")
        return files


def _read_files(name: str, file: str, read: Callable[[str], bytes]) -> dict[str, bytes]:
    """Read the graph, and the files beside it in which it keeps its weights."""

    def read_one(path: str) -> bytes:
        try:
            return read(path)
        except OSError as error:
            cause = error.strerror or "No such file or directory"
            raise InputError(f"cannot load {name}: cannot read {path}: {cause}") from error

    if not file:
        raise InputError(f"{name} names no file: write onnx:FILE")
    files = {_GRAPH: (graph := read_one(file))}
    for match in _DATA_LOCATION.finditer(graph):
        length = sum((byte & 0x7F) << 7 * k for k, byte in enumerate(match[1]))
        relative = os.fsdecode(graph[match.end() : match.end() + length])
        _check_inside_folder(name, relative)
        if relative not in files:
            files[relative] = read_one(posixpath.join(posixpath.dirname(file), relative))
    return files


def _check_inside_folder(name: str, relative: str) -> None:
    if posixpath.isabs(relative) or ".." in relative.split("/"):
        raise InputError(f"cannot load {name}: its data, {relative}, lie outside its folder")


def _start_session(files: Mapping[str, bytes], device: str) -> Any:
    import onnxruntime

    kind, _, index = device.partition(":")
    provider = {"cpu": "CPUExecutionProvider", "cuda": "CUDAExecutionProvider"}.get(kind)
    no_device = InputError(
        f"ONNX Runtime cannot use the device {device!r}: use cpu, or cuda with onnxruntime-gpu"
    )
    if provider not in onnxruntime.get_available_providers():
        raise no_device
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = options.inter_op_num_threads = 1
    options.log_severity_level = 4  # errors are raised too
    providers = [(provider, {"device_id": int(index or 0)} if kind == "cuda" else {})]
    with tempfile.TemporaryDirectory(prefix="kpfcp-onnx-") as folder:
        for relative, data in files.items():
            Path(folder, relative).parent.mkdir(parents=True, exist_ok=True)
            Path(folder, relative).write_bytes(data)
        path = os.path.join(folder, _GRAPH)
        try:
            session = onnxruntime.InferenceSession(path, options, providers, enable_fallback=False)
        except Exception as error:
            raise InputError(str(error).replace(path, "the file")) from error
    if provider not in session.get_providers():  # it would go on with the CPU
        raise no_device
    return session


def _describe(name: str, session: Any) -> LoadedModel:
    inputs, outputs = session.get_inputs(), session.get_outputs()
    if len(inputs) != 1 or len(outputs) != 1:
        counts = f"{len(inputs)} inputs and {len(outputs)} outputs"
        raise InputError(f"cannot load {name}: it has {counts}, and must have one of each")
    source = inputs[0]
    *batch, length = source.shape or [1, None]  # a file need not state a shape
    if len(batch) > 1 or any(isinstance(x, int) and x != 1 for x in batch):
        shapes = f"{source.shape}, and must be (1, samples) or (samples,)"
        raise InputError(f"cannot load {name}: its input has the shape {shapes}")
    if source.type not in _TYPES:
        raise InputError(f"cannot load {name}: its input is a {source.type}, and must be floats")
    fixed = length if isinstance(length, int) and length > 0 else 0

    def run(audio: Samples, rate: int) -> Any:
        padded = np.pad(audio, (0, max(fixed - len(audio), 0))).astype(_TYPES[source.type])
        (out,) = session.run(None, {source.name: padded[None] if batch else padded})
        out = drop_batch_axis(out)
        return out[: len(audio)] if np.shape(out) == padded.shape else out

    stated = session.get_modelmeta().custom_metadata_map
    return LoadedModel.describe(name, run, stated.get, fixed or math.inf)
