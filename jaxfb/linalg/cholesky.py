"""Solving with a positive definite matrix of which only some rows and columns are in use.

LAPACK's Cholesky factorisation pays for the padding too. From size 128 it also wakes a pool of
threads, which takes longer than the work, and a hundred times longer on a busy machine. So a CPU
factorises in a kernel, a panel of rows at a time.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import cho_solve
from jaxtyping import Array, Float, Int32

from jaxfb._jax import kernel, on_any_cpu
from jaxfb._jax.entries import IN_BOUNDS, read, repeat, short_sum, write
from jaxfb._types import Count

Matrix = Float[Array, "n n"]
Factor = Float[Array, "side side"]
Vector = Float[Array, " n"]

_PANEL, _TILE = 8, 32


class Submatrix(NamedTuple):
    """array[order][:, order] + diag(shift), of which the first `size` rows and columns count."""

    array: Matrix
    order: Int32[Array, " n"]
    shift: Float[Array, " n"]
    size: Count

    @classmethod
    def leading(cls, array: Matrix, size: Count) -> "Submatrix":
        n = len(array)
        return cls(array, jnp.arange(n, dtype=jnp.int32), jnp.zeros(n, array.dtype), size)

    @property
    def is_used(self) -> Array:
        return jnp.arange(len(self.order), dtype=jnp.int32) < self.size

    def shifted(self, shift: Float[Array, " n"]) -> "Submatrix":
        return self._replace(shift=self.shift + shift)

    def diagonal(self) -> Float[Array, " n"]:
        """The diagonal, with zeros past `size`."""
        entries = self.array.at[self.order, self.order].get(**IN_BOUNDS)
        return jnp.where(self.is_used, entries + self.shift, 0)

    def dense(self, n: int) -> Matrix:
        """The first `n` rows and columns."""
        order = self.order[:n]
        return self.array.at[order[:, None], order[None]].get(**IN_BOUNDS) + jnp.diag(
            self.shift[:n]
        )


def factorise(matrix: Submatrix) -> Factor:
    """An upper triangular U with UᵀU = `matrix`, padded to whole tiles; past its size, anything.

    If `matrix` is not positive definite, U is that of some matrix that is.
    """
    # On a mesh of CPUs, JAX 0.10 deadlocks if all devices give LAPACK a batch at once.
    return on_any_cpu(kernel(_by_panels), _by_library, matrix)


def solve(upper: Factor, size: Count, b: Vector) -> Vector:
    """(UᵀU)⁻¹b for the first `size` rows, and 0 past them."""
    is_used = jnp.arange(len(upper), dtype=jnp.int32) < size
    padded = jnp.where(is_used, jnp.pad(b, (0, len(upper) - len(b))), 0)

    def by_library(upper: Matrix, _size: Count, b: Vector) -> Vector:
        return cho_solve((upper, False), b)

    found = on_any_cpu(kernel(_substitute), by_library, upper, size, padded)
    return jnp.where(is_used, found, 0)[: len(b)]


def _side(matrix: Submatrix) -> int:
    n = len(matrix.order)
    return n + -n % (_PANEL if n < _TILE else _TILE)


def _by_library(matrix: Submatrix) -> Matrix:
    n, side = len(matrix.order), _side(matrix)
    used, dense = jnp.pad(matrix.is_used, (0, side - n))[None], matrix.dense(n)
    padded = jnp.where(
        used & used.T, jnp.pad(dense, (0, side - n)), jnp.eye(side, dtype=dense.dtype)
    )
    upper = lax.linalg.cholesky(padded, symmetrize_input=False).T
    roots = jnp.sqrt(jnp.abs(jnp.diagonal(padded)))
    return jnp.where(jnp.isfinite(upper[-1, -1]), upper, jnp.diag(roots))


@jax.jit
def _by_panels(matrix: Submatrix) -> Matrix:
    n, zero, array, size = _side(matrix), jnp.int32(0), matrix.array, matrix.size
    order, shift = (jnp.pad(v, (0, n - len(v)))[None] for v in (matrix.order, matrix.shift))
    index = jnp.arange(n, dtype=jnp.int32)[None]

    def next_panel(count: Array, upper: Matrix) -> Matrix:
        top, panel = _PANEL * count, _less_earlier_panels(array, order, upper, count, size)

        def next_row(i: Array, rows: Array) -> Array:
            j = top + i
            row = _take(panel, i, zero, 1, n) - _product(_take(rows, zero, j, _PANEL, 1), rows)
            own, place = _take(shift, zero, j, 1, 1), _take(order, zero, j, 1, 1)[0, 0]
            square = _take(row, zero, j, 1, 1) + own
            # A variable that has no curvature left is taken apart from the others.
            pivot = jnp.sqrt(
                jnp.where(square > 0, square, abs(_take(array, place, place, 1, 1)) + own)
            )
            row = jnp.where(
                (index > j) & (square > 0), 1 / pivot * row, jnp.where(index == j, pivot, 0)
            )
            return _put(rows, row, i, zero)

        rows = lax.fori_loop(zero, jnp.minimum(size - top, _PANEL), next_row, jnp.zeros_like(panel))
        return _put(upper, rows, top, zero)

    panels = lax.div(size + (_PANEL - 1), jnp.int32(_PANEL))
    return lax.fori_loop(zero, panels, next_panel, jnp.zeros((n, n), array.dtype))


@jax.jit
def _substitute(upper: Matrix, size: Count, b: Vector) -> Vector:
    """U⁻ᵀb from the top row down, and then U⁻¹ of that from the bottom up. Both read rows."""
    index = jnp.arange(len(b), dtype=jnp.int32)

    def down(j: Array, y: Vector) -> Vector:
        row = read(upper, j)
        solved = read(y, j) / read(row, j)
        return jnp.where(index == j, solved, y - solved * row)

    def up(count: Array, x: Vector) -> Vector:
        j = size - 1 - count
        row = read(upper, j)
        rest = short_sum(jnp.where((index > j) & (index < size), row * x, 0))
        return write(x, j, (read(x, j) - rest) / read(row, j))

    return repeat(size, up, repeat(size, down, b))


def _less_earlier_panels(
    array: Array, order: Array, upper: Matrix, count: Array, size: Array
) -> Array:
    """Panel number `count` of matrix − UᵀU, from its diagonal up to `size`."""
    top, width, zero = _PANEL * count, min(len(upper), _TILE), jnp.int32(0)

    # A tile that would overhang the edge slides back, and so only repeats some columns.
    def next_tile(tile: Array, panel: Array) -> Array:
        left = top + width * tile

        def subtract(earlier: Array, rest: Array) -> Array:
            factors = _take(upper, _PANEL * earlier, top, _PANEL, _PANEL)
            return rest - _product(factors, _take(upper, _PANEL * earlier, left, _PANEL, width))

        rows, columns = _take(order, zero, top, 1, _PANEL), _take(order, zero, left, 1, width)
        rest = lax.fori_loop(zero, count, subtract, array.at[rows.T, columns].get(**IN_BOUNDS))
        return _put(panel, rest, zero, left)

    blank = jnp.zeros_like(upper[:_PANEL])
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
