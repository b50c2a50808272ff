"""What the kernels share: products, activations and the offsets of small tiles."""

import triton
import triton.language as tl


@triton.jit
def multiply(rows: tl.tensor, matrix: tl.tensor) -> tl.tensor:
    """Multiply in the matrix's precision, and sum in float32."""
    return tl.dot(rows.to(matrix.dtype), matrix)


@triton.jit
def add_outer_products(total: tl.tensor, left: tl.tensor, right: tl.tensor) -> tl.tensor:
    """Add `left.T @ right`, in the precision of `right`. This is the gradient of a weight."""
    return tl.dot(tl.trans(left.to(right.dtype)), right, total)


@triton.jit
def tanh(x: tl.tensor) -> tl.tensor:
    return 2 * tl.sigmoid(2 * x) - 1


@triton.jit
def tile_offsets(rows: tl.constexpr, columns: tl.constexpr, row_stride: tl.tensor) -> tl.tensor:
    return tl.arange(0, rows)[:, None] * row_stride + tl.arange(0, columns)[None, :]


@triton.jit
def load_matrix(matrices: tl.tensor, index: tl.constexpr) -> tl.tensor:
    """Load one of a stack of 16 by 16 matrices."""
    return tl.load(matrices + index * 256 + tile_offsets(16, 16, 16))


@triton.jit
def load_bias(biases: tl.tensor, index: tl.constexpr) -> tl.tensor:
    """Load one of a stack of biases of 16, as a row."""
    return tl.load(biases + index * 16 + tl.arange(0, 16))[None, :]


@triton.jit
def store_matrix(matrices: tl.tensor, index: tl.constexpr, matrix: tl.tensor) -> None:
    tl.store(matrices + index * 256 + tile_offsets(16, 16, 16), matrix)


@triton.jit
def store_column_sums(biases: tl.tensor, index: tl.constexpr, rows: tl.tensor) -> None:
    tl.store(biases + index * 16 + tl.arange(0, 16), tl.sum(rows, 0))
