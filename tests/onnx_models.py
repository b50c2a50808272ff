"""Writes small ONNX files."""

import numpy as np
import pytest


def write_gain_model(path, gain=0.5, shape=(1, "samples"), *, outputs=1, external=False, **stated):
    """Write a model that multiplies its input by `gain`, with `stated` as its metadata."""
    onnx = pytest.importorskip("onnx")
    helper, names = onnx.helper, [f"out{k}" for k in range(outputs)]
    source, *results = (
        helper.make_tensor_value_info(x, onnx.TensorProto.FLOAT, shape) for x in ["in", *names]
    )
    nodes = [helper.make_node("Mul", ["in", "gain"], [name]) for name in names]
    weights = onnx.numpy_helper.from_array(np.float32([gain]), "gain")
    graph = helper.make_graph(nodes, "gain", [source], results, [weights])
    model = helper.make_model(graph, ir_version=8, opset_imports=[helper.make_opsetid("", 17)])
    helper.set_model_props(model, {key: str(value) for key, value in stated.items()})
    path.parent.mkdir(parents=True, exist_ok=True)
    path.with_suffix(".data").unlink(missing_ok=True)
    data = {"location": path.with_suffix(".data").name, "size_threshold": 0}
    onnx.save(model, path, "protobuf", save_as_external_data=external, **data)
    return f"onnx:{path}"
