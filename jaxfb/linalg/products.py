"""Products with a matrix of which only a leading block is in use, at the cost of that block."""

import functools

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Inexact

from jaxfb import _jax, _tree
from jaxfb._jax.blocks import Block, for_blocks
from jaxfb._types import Count

# A CPU adds up this many rows at once. They are cut to the width of a tile, whose sum stays in its
# registers. A square tile is also large enough for a fast matrix product.
_ROWS, _TILE = 8, 128


def combine_rows(
    x: Array, matrix: Inexact[Array, "rows columns"], rows: Count, columns: Count | int
) -> Array:
    """matrixᵀx, for an x that is 0 past `rows`. The result is unspecified past `columns`."""
    width = min(_TILE, matrix.shape[1])

    def whole() -> Array:
        return _tree.matmul(x.T, matrix).T

    def fill_tile(tile: Block, result: Array) -> Array:
        def add(block: Block, total: Array) -> Array:
            corner, shape = (block.start, tile.start), (_ROWS, width)
            part = jax.lax.dynamic_slice(matrix, corner, shape, allow_negative_indices=False)
            if x.ndim > 1:
                return total + _tree.matmul(part.T, block.of(x))
            # Written out, the sum reads the matrix in place. A product would copy its part first.
            return functools.reduce(jnp.add, map(jnp.multiply, block.of(x), part), total)

        return tile.into(result, for_blocks(rows, _ROWS, add, jnp.zeros_like(result[:width])))

    def in_tiles() -> Array:
        blank = jnp.zeros((matrix.shape[1], *x.shape[1:]), x.dtype)
        return for_blocks(columns, width, fill_tile, blank)

    if max(matrix.shape) <= _TILE or len(matrix) % _ROWS:
        return whole()
    return _jax.on_cpu(in_tiles, whole)


def gram(
    vectors: Inexact[Array, "n m"], weights: Float[Array, " m"] | None, count: Count
) -> Inexact[Array, "n n"]:
    """The weighted inner products of the first `count` of some `vectors`."""
    # Short vectors tend to be few, and a smaller tile then wastes less.
    n, size = len(vectors), _TILE if vectors.shape[1] > _TILE else _TILE // 2

    def product(left: Array, right: Array) -> Array:
        left = left if weights is None else _tree.scale(weights[None, :], left)
        return _tree.matmul(jnp.conj(left), right.T)

    def fill_row(rows: Block, result: Array) -> Array:
        def fill_tile(columns: Block, result: Array) -> Array:
            tile = product(rows.of(vectors), columns.of(vectors))
            result = _put(result, tile, rows, columns)
            return _put(result, jnp.conj(tile).T, columns, rows)

        return for_blocks(rows.start + size, size, fill_tile, result)

    def in_tiles() -> Array:
        return for_blocks(count, size, fill_row, jnp.zeros((n, n), vectors.dtype))

    if n <= 2 * size:
        return product(vectors, vectors)
    return _jax.on_cpu(in_tiles, lambda: product(vectors, vectors))


def _put(matrix: Array, tile: Array, rows: Block, columns: Block) -> Array:
    corner = rows.start, columns.start
    return jax.lax.dynamic_update_slice(matrix, tile, corner, allow_negative_indices=False)
