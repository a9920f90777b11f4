"""Solving with a positive definite matrix of which only a leading block is in use.

LAPACK's Cholesky factorisation pays for the padding too. From size 128 it also wakes a pool of
threads, which takes longer than the work, and a hundred times longer on a busy machine. So a CPU
factorises in a kernel, a panel of rows at a time.
"""

import functools

import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import cho_solve
from jaxtyping import Array, Float

from jaxfb._jax import kernel, on_cpu
from jaxfb._types import Count

Matrix = Float[Array, "n n"]
Vectors = Float[Array, "k n"]

_PANEL, _TILE = 8, 32


def solve_definite(matrix: Matrix, shift: Float[Array, " n"], b: Vectors, size: Count) -> Vectors:
    """(matrix + diag(shift))⁻¹ times each row of `b`; NaN if that is not positive definite.

    Only the leading `size` rows and columns take part, and the result is 0 past them.
    """
    x = on_cpu(by_panels, by_library, matrix, shift, b, size)
    return jnp.where(jnp.arange(len(matrix), dtype=jnp.int32)[None] < size, x, 0)


def by_library(matrix: Matrix, shift: Array, b: Vectors, size: Count) -> Vectors:
    used = jnp.arange(len(matrix), dtype=jnp.int32)[None] < size
    matrix = jnp.where(used & used.T, matrix + jnp.diag(shift), jnp.eye(len(matrix), dtype=b.dtype))
    factor = lax.linalg.cholesky(matrix, symmetrize_input=False)
    return cho_solve((factor, True), jnp.where(used, b, 0).T).T


def by_panels(matrix: Matrix, shift: Array, b: Vectors, size: Count) -> Vectors:
    extra = (0, -len(matrix) % (_PANEL if len(matrix) < _TILE else _TILE))
    padded = jnp.pad(matrix, extra), jnp.pad(shift, extra), jnp.pad(b, [(0, 0), extra])
    return _factorise_and_solve(*padded, size)[:, : len(matrix)]


@kernel
def _factorise_and_solve(matrix: Matrix, shift: Array, b: Vectors, size: Count) -> Vectors:
    """With matrix = UᵀU: U and y = U⁻ᵀb from the top row down, then U⁻¹y from the bottom up."""
    n, zero = len(matrix), jnp.int32(0)
    index = jnp.arange(n, dtype=jnp.int32)[None]

    def next_panel(count: Array, state: tuple[Matrix, Vectors]) -> tuple[Matrix, Vectors]:
        (upper, y), top = state, _PANEL * count
        panel = _less_earlier_panels(matrix, upper, count, size)

        def next_row(i: Array, state: tuple[Array, Vectors]) -> tuple[Array, Vectors]:
            (rows, y), j = state, top + i
            row = _take(panel, i, zero, 1, n) - _product(_take(rows, zero, j, _PANEL, 1), rows)
            pivot = jnp.sqrt(_take(row, zero, j, 1, 1) + _take(shift[None], zero, j, 1, 1))
            row = jnp.where(index > j, 1 / pivot * row, jnp.where(index == j, pivot, 0))
            solved = 1 / pivot * _take(y, zero, j, len(b), 1)
            return _put(rows, row, i, zero), jnp.where(index == j, solved, y - solved * row)

        height = jnp.minimum(size - top, _PANEL)
        rows, y = lax.fori_loop(zero, height, next_row, (jnp.zeros_like(panel), y))
        return _put(upper, rows, top, zero), y

    panels = lax.div(size + (_PANEL - 1), jnp.int32(_PANEL))
    upper, y = lax.fori_loop(zero, panels, next_panel, (jnp.zeros_like(matrix), b))

    def substitute(count: Array, x: Vectors) -> Vectors:
        j, width = size - 1 - count, min(n, _TILE)
        solved = _take(x, zero, j, len(b), 1) / _take(upper, j, j, 1, 1)

        # A column is not in one piece, so only the part above the diagonal is read.
        def eliminate(tile: Array, x: Vectors) -> Vectors:
            first = width * tile
            rest = (
                _take(x, zero, first, len(b), width) - solved * _take(upper, first, j, width, 1).T
            )
            is_pivot = _take(index, zero, first, 1, width) == j
            return _put(x, jnp.where(is_pivot, solved, rest), zero, first)

        return lax.fori_loop(zero, lax.div(j, jnp.int32(width)) + 1, eliminate, x)

    return lax.fori_loop(zero, size, substitute, y)


def _less_earlier_panels(matrix: Matrix, upper: Matrix, count: Array, size: Array) -> Array:
    """Panel number `count` of matrix − UᵀU, from its diagonal up to `size`."""
    top, width, zero = _PANEL * count, min(len(matrix), _TILE), jnp.int32(0)

    # A tile that would overhang the edge slides back, and so only repeats some columns.
    def next_tile(tile: Array, panel: Array) -> Array:
        left = top + width * tile

        def subtract(earlier: Array, rest: Array) -> Array:
            factors = _take(upper, _PANEL * earlier, top, _PANEL, _PANEL)
            return rest - _product(factors, _take(upper, _PANEL * earlier, left, _PANEL, width))

        rest = lax.fori_loop(zero, count, subtract, _take(matrix, top, left, _PANEL, width))
        return _put(panel, rest, zero, left)

    blank = jnp.zeros((_PANEL, len(matrix)), matrix.dtype)
    tiles = lax.div(size - top + (width - 1), jnp.int32(width))
    return lax.fori_loop(zero, tiles, next_tile, blank)


def _product(left: Float[Array, "k m"], right: Float[Array, "k n"]) -> Float[Array, "m n"]:
    """leftᵀ · right, written out."""
    terms = [u[:, None] * v[None, :] for u, v in zip(left, right, strict=True)]
    return functools.reduce(jnp.add, terms)


def _take(values: Array, row: Array, column: Array, *shape: int) -> Array:
    return lax.dynamic_slice(values, (row, column), shape, allow_negative_indices=False)


def _put(values: Array, block: Array, row: Array, column: Array) -> Array:
    return lax.dynamic_update_slice(values, block, (row, column), allow_negative_indices=False)
