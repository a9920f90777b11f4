"""Matrices of a given rank, on which R is the sum of the nonzero singular values."""

import dataclasses
from typing import Self

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Inexact, Int32

from jaxfb import _tree
from jaxfb._types import Flag, Scalar
from jaxfb.linalg import lapack
from jaxfb.linalg.svd import Matrix, adjoint, product
from jaxfb.manifolds.base import AbstractManifold, first_crossing
from jaxfb.manifolds.support import embed_support


class FixedRank(AbstractManifold):
    """{x : rank x = r}, for R(x) = λ Σ σᵢ(x) (Example 5.5). Its dimension is r(m + n − r).

    With no weight it is the whole space. No method forms a matrix larger than `point`.

    Attributes:
        point: The m × n matrix U diag(σ) V*.
        left: U, with k = min(m, n) orthonormal columns whatever the rank.
        values: σ, decreasing, with exact zeros.
        right: V*, with k orthonormal rows.
        lam: The weight.
    """

    point: Inexact[Array, "m n"]
    left: Inexact[Array, "m k"]
    values: Float[Array, " k"]
    right: Inexact[Array, "k n"]
    lam: Scalar

    @classmethod
    def from_svd(cls, left: Array, values: Array, right: Array, lam: Scalar) -> Self:
        """The manifold at the matrix with these factors."""
        return cls(product(_tree.scale(values[None], left), right), left, values, right, lam)

    @property
    def active(self) -> Bool[Array, " k"]:
        """Which singular values are free to move."""
        return (self.values != 0) | (self.lam == 0)

    @property
    def rank(self) -> Int32[Array, ""]:
        """The rank of the matrices in M."""
        return jnp.sum(self.active, dtype=jnp.int32)

    @property
    def dimension(self) -> Int32[Array, ""]:
        return self.rank * (sum(self.point.shape) - self.rank) * (1 + _tree.is_complex(self.point))

    def project(self, v: Matrix) -> Matrix:
        left, right = self._factors
        in_columns = product(left, product(adjoint(left), v))
        return in_columns + product(v - in_columns, adjoint(right), right)

    def embed(self, coordinates: Float[Array, " size"]) -> Matrix:
        # In complete singular bases, T is the first r rows and the first r columns.
        rows, columns = (jnp.arange(size, dtype=jnp.int32) < self.rank for size in self.point.shape)
        core = embed_support(self.point, (rows[:, None] | columns[None]).ravel(), coordinates)
        return _in_completed_basis(self.right.T, _in_completed_basis(self.left, core).T).T

    def gradient(self) -> Matrix:
        return _tree.scale(self.lam, product(*self._factors))

    def hessian(self, v: Matrix, loss_gradient: Matrix) -> Matrix:
        left, right = self._factors
        rows, columns = product(adjoint(left), v), product(v, adjoint(right))
        core = product(rows, adjoint(right))
        rows, columns = rows - product(core, right), columns - product(left, core)
        inverse = _tree.reciprocal(self.values)
        rows, columns = _tree.scale(inverse[:, None], rows), _tree.scale(inverse[None], columns)
        twist = _tree.scale(
            _tree.reciprocal(self.values[:, None] + self.values[None]), core - adjoint(core)
        )
        # The terms in λ differentiate λUV*. Those in `normal` are the Weingarten map.
        normal = loss_gradient - self.project(loss_gradient)
        new_columns = _tree.scale(self.lam, columns + product(left, twist))
        new_columns += product(normal, adjoint(rows))
        new_rows = _tree.scale(self.lam, rows) + product(adjoint(columns), normal)
        return product(new_columns, right) + product(left, new_rows)

    def retract(self, v: Matrix) -> Self:
        growth, axes = lapack.eigh(self._relative_growth(v))
        # Take back whatever would carry a singular value through 0.
        axes = _tree.scale(jnp.sqrt(self.values)[:, None], axes)
        overshoot = product(_tree.scale(jnp.minimum(1 + growth, 0)[None], axes), adjoint(axes))
        left, values, right = lapack.svd(self.point + v - product(self.left, overshoot, self.right))
        rank = self.rank - jnp.sum(growth <= -1, dtype=jnp.int32)
        kept = jnp.arange(values.size, dtype=jnp.int32) < rank
        found = self.from_svd(left, values * kept.astype(values.dtype), right, self.lam)
        # If nothing is cut off, building the point from its factors would only round it.
        is_whole = (rank == self.rank) & jnp.all(kept | (values <= _tree.eps(v) * values[0]))
        return dataclasses.replace(found, point=jnp.where(is_whole, self.point + v, found.point))

    def reach(self, v: Matrix) -> Scalar:
        growth = lapack.eigh(self._relative_growth(v))[0]
        return first_crossing(jnp.ones_like(growth), growth)

    def margin(self, subgradient: Matrix) -> Scalar:
        room = self.lam - lapack.singular_values(subgradient - self.project(subgradient))[0]
        return jnp.where(jnp.all(self.active), jnp.inf, room)

    def same_as(self, other: AbstractManifold) -> Flag:
        assert isinstance(other, FixedRank)
        return jnp.all(self.active == other.active)

    @property
    def _factors(self) -> tuple[Array, Array]:
        active = self.active
        return jnp.where(active[None], self.left, 0), jnp.where(active[:, None], self.right, 0)

    def _relative_growth(self, v: Matrix) -> Inexact[Array, "k k"]:
        """The Hermitian part of Σ^(−1/2) U*vV Σ^(−1/2). An eigenvalue of −1 is the edge of M."""
        weights = jnp.where(self.lam > 0, jnp.sqrt(_tree.reciprocal(self.values)), 0)
        core = product(adjoint(self.left), v, adjoint(self.right))
        return _tree.scale(weights[:, None] * weights[None] / 2, core + adjoint(core))


def _in_completed_basis(basis: Inexact[Array, "m k"], coordinates: Matrix) -> Matrix:
    """[B, B⊥] @ coordinates, for an orthonormal complement B⊥ of `basis` that is never formed."""
    size, count = basis.shape
    inside = product(basis, coordinates[:count])
    if size == count:
        return inside
    # A block Householder reflection swaps the span of B with that of the first k axes, so it
    # carries the other axes to a complement. The polar factor of B's top keeps it well conditioned.
    left, cosines, right = lapack.svd(basis[:count])
    mirror = product(basis, adjoint(right)).at[:count].add(left)
    rest = coordinates.at[:count].set(0)
    across = _tree.scale(1 / (1 + cosines[:, None]), product(adjoint(mirror), rest))
    return inside + rest - product(mirror, across)
