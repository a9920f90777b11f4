"""The null space of some rows of a banded matrix, whatever their conditioning, in linear time."""

import dataclasses
from typing import Self

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int32

from jaxfb import _tree
from jaxfb._types import Flag, Scalar
from jaxfb.linalg import banded_qr
from jaxfb.operators.banded import Banded
from jaxfb.prox.null_spaces.base import AbstractNullSpace, FlatMap


class BandedNullSpace(AbstractNullSpace):
    """The null space of rows of a `Banded` matrix, by the QR factorisation of their transpose.

    Attributes:
        matrix: D.
        Q, upper: The factors, with each row of D at the column in which it starts.
    """

    D: FlatMap
    norm: Scalar
    chosen: Bool[Array, " m"]
    matrix: Banded
    Q: banded_qr.Rotations
    upper: Float[Array, "n width"]

    @classmethod
    def whole_space(cls, D: FlatMap, matrix: Banded) -> Self:
        """The null space of no rows."""
        # Each band is a shifted diagonal matrix, whose norm is its largest entry.
        norm = _tree.unit(jnp.sum(jnp.max(jnp.abs(matrix.bands), axis=1)))
        zeros = jnp.zeros_like(matrix.bands.T)
        identity = banded_qr.Rotations(1 + zeros, zeros)
        return cls(D, norm, jnp.zeros(matrix.shape[0], bool), matrix, identity, zeros)

    @property
    def dimension(self) -> Int32[Array, ""]:
        return jnp.sum(~self._present(self.chosen), dtype=jnp.int32)

    @property
    def dimension_is_bound(self) -> Flag:
        return jnp.array(False)

    def is_independent(self) -> Flag:
        return jnp.array(True)

    def choose(self, chosen: Bool[Array, " m"]) -> Self:
        Q, upper = banded_qr.factorise(self.matrix.bands, self._present(chosen))
        return dataclasses.replace(self, chosen=chosen, Q=Q, upper=upper)

    def split(self, v: Float[Array, " n"]) -> tuple[Float[Array, " n"], Float[Array, " m"]]:
        inside, outside = banded_qr.rotate(self.Q, v)
        x = banded_qr.rotate_back(self.Q, jnp.zeros_like(v), outside)
        return x, self.matrix.by_row(banded_qr.solve(self.upper, inside))

    def lift(self, b: Float[Array, " m"]) -> Float[Array, " n"]:
        inside = banded_qr.solve_transposed(self.upper, self.matrix.by_start(b))
        return banded_qr.rotate_back(self.Q, inside, jnp.zeros_like(inside))

    def embed(self, coordinates: Float[Array, " size"]) -> Float[Array, " n"]:
        is_free = ~self._present(self.chosen)
        number = jnp.cumsum(is_free, dtype=jnp.int32) - 1
        outside = jnp.where(is_free, coordinates.at[number].get(mode="fill", fill_value=0), 0)
        return banded_qr.rotate_back(self.Q, jnp.zeros_like(outside), outside)

    def _present(self, chosen: Bool[Array, " m"]) -> Bool[Array, " n"]:
        """The columns in which a chosen row starts."""
        return self.matrix.by_start(chosen) & (self.matrix.bands[0] != 0)
