"""The tensors that each network needs, so that a file is checked without importing torch."""

import numpy as np

from kpfcp_core.array_types import Tensors
from kpfcp_core.errors import InputError
from kpfcp_core.networks.bandnet.design import (
    BANDS,
    BIN_WIDTH,
    KEEP_KNOTS_S,
    SECTIONS,
    BandNetConfig,
)

Shapes = dict[str, tuple[int, ...]]


def check_tensors(tensors: Tensors, shapes: Shapes) -> None:
    for name, shape in shapes.items():
        if name not in tensors:
            raise InputError(f"the tensor {name} is missing")
        if tensors[name].shape != shape:
            raise InputError(f"the tensor {name} has shape {tensors[name].shape}, not {shape}")
        if not np.isfinite(tensors[name]).all():
            raise InputError(f"the tensor {name} holds NaN or infinity")


def layer_shapes(name: str, *shape: int) -> Shapes:
    return {f"{name}.weight": shape, f"{name}.bias": shape[:1]}


def _conv_block_shapes(name: str, shape: tuple[int, ...], outputs: int = 16) -> Shapes:
    vectors = ["conv.bias", "norm.weight", "norm.bias", "norm.running_mean", "norm.running_var"]
    shapes = {f"{name}.conv.weight": shape} | {f"{name}.{part}": (outputs,) for part in vectors}
    return shapes | ({f"{name}.act.weight": (1,)} if outputs == 16 else {})


def gru_shapes(name: str, inputs: int, hidden: int, groups: int = 1, ways: int = 1) -> Shapes:
    shapes: Shapes = {}
    for group in range(groups):
        for way in ["", "_reverse"][:ways]:
            for half, size in [("ih", inputs), ("hh", hidden)]:
                shapes[f"{name}.groups.{group}.weight_{half}_l0{way}"] = (3 * hidden, size)
                shapes[f"{name}.groups.{group}.bias_{half}_l0{way}"] = (3 * hidden,)
    return shapes


def _gtcrn_shapes() -> Shapes:
    shapes = _conv_block_shapes("down.0", (16, 9, 1, 5)) | _conv_block_shapes(
        "down.1", (16, 8, 1, 5)
    )
    shapes |= _conv_block_shapes("up.0", (16, 8, 1, 5)) | _conv_block_shapes(
        "up.1", (16, 2, 1, 5), 2
    )
    for name in [f"{side}.{index}" for side in ("encoder", "decoder") for index in range(3)]:
        shapes |= _conv_block_shapes(f"{name}.expand", (16, 24, 1, 1))
        shapes |= _conv_block_shapes(f"{name}.depthwise", (16, 1, 3, 3))
        shapes |= _conv_block_shapes(f"{name}.project", (8, 16, 1, 1), 8)
        shapes |= gru_shapes(f"{name}.gate_gru", 8, 16) | layer_shapes(f"{name}.gate", 8, 16)
    for index, (hidden, ways) in enumerate([(4, 2), (8, 1)] * 2):
        name = f"paths.{index}"
        shapes |= gru_shapes(f"{name}.gru", 8, hidden, 2, ways) | layer_shapes(
            f"{name}.linear", 16, 16
        )
        shapes |= {f"{name}.norm.weight": (33, 16), f"{name}.norm.bias": (33, 16)}
    return shapes


def bandnet_shapes(design: BandNetConfig) -> Shapes:
    width = design.width
    shapes: Shapes = {"place": (BANDS, width)}
    for index, (_, bins) in enumerate(SECTIONS):
        shapes |= layer_shapes(f"split.{index}", width, design.stride * bins * BIN_WIDTH)
        shapes |= layer_shapes(f"merge.{index}", bins * BIN_WIDTH, width)
    for name in [f"blocks.{index}" for index in range(design.blocks)]:
        shapes[f"{name}.keep"] = (len(KEEP_KNOTS_S), width)
        shapes[f"{name}.mix"] = (width // BIN_WIDTH * BANDS, BANDS)
        for way in ["", "_reverse"][: design.directions]:
            for half in ("ih", "hh"):
                shapes[f"{name}.lstm.weight_{half}_l0{way}"] = (4 * width, width)
                shapes[f"{name}.lstm.bias_{half}_l0{way}"] = (4 * width,)
        shapes |= layer_shapes(f"{name}.recalled", width, design.directions * width)
        for part in ("gate", "value", "mixed"):
            shapes |= layer_shapes(f"{name}.{part}", width, width)
    shapes |= layer_shapes("encode", BIN_WIDTH, BIN_WIDTH) | gru_shapes("gru", BIN_WIDTH, BIN_WIDTH)
    return (
        shapes
        | layer_shapes("decode", BIN_WIDTH, BIN_WIDTH, 3)
        | layer_shapes("output", BIN_WIDTH, BIN_WIDTH)
    )


GTCRN_SHAPES = _gtcrn_shapes()
