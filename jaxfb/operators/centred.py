"""A matrix less an offset in each column, for one that the subtraction would make dense."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact, Integer

from jaxfb import _jax, _tree
from jaxfb._types import Count
from jaxfb.operators.base import AbstractMatrix
from jaxfb.operators.curvature import along_rows


class Centred(AbstractMatrix):
    """A − 1μᵀ, for the `offsets` μ."""

    matrix: AbstractMatrix
    offsets: Inexact[Array, " n"]

    @property
    def dtype(self) -> np.dtype:
        return self.matrix.dtype

    @property
    def shape(self) -> tuple[int, int]:
        return self.matrix.shape

    @property
    def room_per_column(self) -> int:
        return self.matrix.room_per_column

    def apply(self, x: Array) -> Array:
        return self.matrix.apply(x) - _jax.matmul(self.offsets, x)[None]

    def apply_to_sparse(self, x: Array) -> Array:
        return self.matrix.apply_to_sparse(x) - _jax.matmul(self.offsets, x)[None]

    def adjoint(self, r: Array) -> Array:
        shift = jnp.outer(jnp.conj(self.offsets), jnp.sum(r, axis=0))
        return self.matrix.adjoint(r) - shift.reshape(-1, *r.shape[1:])

    def columns(self, indices: Integer[Array, " capacity"], count: Count) -> "Centred":
        return Centred(self.matrix.columns(indices, count), self.offsets[indices])

    def squared_column_norms(self, weights: Float[Array, "m ..."] | None) -> Float[Array, "n ..."]:
        if weights is None:
            weights = jnp.ones(self.shape[0], _tree.real_dtype(self.offsets))
        squares = self.matrix.squared_column_norms(weights)
        weights, offsets = weights.astype(self.dtype), along_rows(self.offsets, squares)
        total, sums = jnp.sum(weights, axis=0, keepdims=True), self.matrix.adjoint(weights)
        change = (offsets * (jnp.conj(offsets) * total - 2 * sums)).real
        # In a constant column all that is left is rounding error, which may be negative.
        return jnp.maximum(squares + change, 16 * _tree.eps(squares) * squares)
