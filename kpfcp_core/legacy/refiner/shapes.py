"""The tensors that a file with a refiner must hold."""

from kpfcp_core.networks.shapes import gru_shapes, layer_shapes

REFINER_SHAPES = (
    gru_shapes("context_gru", 96, 48)
    | layer_shapes("context", 33 * 24, 48)
    | layer_shapes("encode", 24, 12, 3)
    | gru_shapes("gru", 24, 24)
    | layer_shapes("decode", 24, 24, 3)
    | layer_shapes("output", 8, 24)
)
