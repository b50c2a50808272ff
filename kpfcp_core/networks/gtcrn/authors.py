"""Reads checkpoints in the layout of GTCRN's authors (github.com/Xiaobin-Rong/gtcrn)."""

import io
import re
import zipfile

import numpy as np
import safetensors.numpy

from kpfcp_core.array_types import Tensors
from kpfcp_core.errors import InputError
from kpfcp_core.extras import require_package

_RENAMES = [
    (r"^encoder\.en_convs\.([01])\.", r"down.\1."),
    (r"^encoder\.en_convs\.([234])\.", lambda m: f"encoder.{int(m[1]) - 2}."),
    (r"^decoder\.de_convs\.([012])\.", r"decoder.\1."),
    (r"^decoder\.de_convs\.([34])\.", lambda m: f"up.{int(m[1]) - 3}."),
    (r"^dpgrnn([12])\.int(ra|er)_", lambda m: f"paths.{2 * int(m[1]) - 2 + (m[2] == 'er')}."),
    (r"\.rnn\.rnn([12])\.", lambda m: f".gru.groups.{int(m[1]) - 1}."),
    (r"\.point_(conv|bn)2\.", r".project.\1."),
    (r"\.point_(conv|bn|act)1?\.", r".expand.\1."),
    (r"\.depth_", ".depthwise."),
    (r"\.tra\.att_gru\.", ".gate_gru.groups.0."),
    (r"\.tra\.att_fc\.", ".gate."),
    (r"\.fc\.", ".linear."),
    (r"\.(bn|ln)\.", ".norm."),
]


def read_tensors(data: bytes) -> Tensors:
    """Return the tensors of a torch checkpoint, an `.npz` or a plain safetensors file."""
    try:
        if data[8:9] == b"{":
            return safetensors.numpy.load(data)
        if data[:2] == b"PK" and zipfile.ZipFile(io.BytesIO(data)).namelist()[0].endswith(".npy"):
            return dict(np.load(io.BytesIO(data), allow_pickle=False))
        import torch

        checkpoint = torch.load(io.BytesIO(data), map_location="cpu", weights_only=True)
        checkpoint = checkpoint.get("model", checkpoint.get("state_dict", checkpoint))
        return {name: value.float().numpy() for name, value in checkpoint.items()}
    except Exception as error:
        if isinstance(error, ImportError):
            require_package("torch", "it is not a safetensors file, and reading a torch checkpoint")
        raise InputError(
            "it is neither a whole safetensors file nor a torch checkpoint of plain tensors "
            "(one that would run code is never loaded)"
        ) from error


def convert_tensors(theirs: Tensors) -> Tensors:
    """Rename and reshape the authors' tensors to those of `model.GTCRN`."""
    ours = {}
    for name, value in theirs.items():
        name = name.removeprefix("weights/").removeprefix("module.")
        if not name.startswith(("encoder.", "decoder.", "dpgrnn")):
            continue
        for pattern, replacement in _RENAMES:
            name = re.sub(pattern, replacement, name)  # type: ignore[call-overload]
        if name.startswith("decoder.") and value.ndim == 4:  # Theirs are transposed convolutions.
            value = value[..., ::-1, ::-1] if "depthwise" in name else value.swapaxes(0, 1)
        ours[name] = np.array(value, np.float32, order="C")
    return ours
