"""The faces of the simplex, and those of the ℓ1 ball, which are simplices with signs."""

import dataclasses
from typing import Self

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int32, PyTree

from jaxfb import _tree
from jaxfb._types import Flag, Scalar
from jaxfb.manifolds.base import AbstractFlatManifold, AbstractManifold, first_crossing
from jaxfb.manifolds.support import embed_support, only_first
from jaxfb.prox.monotone_newton import descend


class SimplexFace(AbstractFlatManifold):
    """{x : Σ|xᵢ| = total, with the zeros and signs of `point`}, or the inside of the ℓ1 ball.

    Attributes:
        point: The point, with exact zeros.
        total: The simplex's total, or the ball's radius.
        tight: Whether the sum is held at `total`. If not, the manifold is the whole space.
        signed: Whether entries may be negative, as in the ball.
    """

    point: PyTree
    total: Scalar
    tight: Flag
    signed: bool = eqx.field(static=True)

    @property
    def normal(self) -> Float[Array, " n"]:
        """The signs of the flattened point, which are normal to the face; 0 inside the ball."""
        return jnp.where(self.tight, jnp.sign(_tree.flatten(self.point)), 0)

    @property
    def active(self) -> Bool[Array, " n"]:
        """Which entries of the flattened point can move."""
        return (_tree.flatten(self.point) != 0) | ~self.tight

    @property
    def share(self) -> Scalar:
        """One over the number of entries in the sum."""
        return 1 / jnp.maximum(jnp.sum(jnp.abs(self.normal)), 1)

    @property
    def dimension(self) -> Int32[Array, ""]:
        return jnp.sum(self.active & ~self._leader, dtype=jnp.int32)

    def project(self, v: PyTree) -> PyTree:
        flat = jnp.where(self.active, _tree.flatten(v), 0)
        return _tree.unflatten(v, flat - self._multiplier(flat) * self.normal)

    def embed(self, coordinates: Float[Array, " size"]) -> PyTree:
        # A Householder reflection swaps the leader's axis with the normal, so it carries the
        # other axes into T.
        flat = embed_support(self.normal, self.active & ~self._leader, coordinates)
        cosine = jnp.sqrt(self.share)
        mirror = jnp.where(self._leader, cosine + 1, cosine) * self.normal
        return _tree.unflatten(self.point, flat - _tree.dot(mirror, flat) / (1 + cosine) * mirror)

    def gradient(self) -> PyTree:
        return _tree.zeros_like(self.point)

    def retract(self, v: PyTree) -> Self:
        moved = _tree.flatten(self.point) + _tree.flatten(v)
        moved = jnp.where(self.tight & (self.normal * moved <= 0), 0, moved)
        # A step to the surface may end just short of it, by the rounding of this sum.
        tight = self.tight | (jnp.sum(jnp.abs(moved)) >= (1 - 8 * _tree.eps(moved)) * self.total)
        point = _tree.unflatten(v, jnp.where(tight, with_total(moved, self.total), moved))
        return dataclasses.replace(self, point=point, tight=tight)

    def reach(self, v: PyTree) -> Scalar:
        point, step = _tree.flatten(self.point), _tree.flatten(v)
        to_edge = first_crossing(jnp.abs(point), self.normal * step)
        if not self.signed:
            return to_edge
        to_surface = _exit_time(point, jnp.where(self.tight, 0, step), self.total)
        return jnp.where(self.tight, to_edge, to_surface)

    def margin(self, subgradient: PyTree) -> Scalar:
        flat = _tree.flatten(subgradient)
        multiplier = self._multiplier(flat)
        sizes = jnp.abs(flat) if self.signed else flat
        room = jnp.min(jnp.where(self.active, jnp.inf, multiplier - sizes))
        if self.signed:
            room = jnp.minimum(room, multiplier)
        return jnp.where(jnp.any(self._leader), room, jnp.inf)

    def same_as(self, other: AbstractManifold) -> Flag:
        assert isinstance(other, SimplexFace)
        return jnp.all(self.normal == other.normal)

    @property
    def _leader(self) -> Bool[Array, " n"]:
        return only_first(self.normal != 0)

    def _multiplier(self, flat: Float[Array, " n"]) -> Scalar:
        return self.share * jnp.sum(self.normal * flat)


def with_total(flat: Float[Array, " n"], total: Scalar) -> Float[Array, " n"]:
    """`flat` rescaled to an ℓ1 norm of `total`, which keeps its zeros and signs."""
    norm = jnp.sum(jnp.abs(flat))
    return total / jnp.where(norm == 0, 1, norm) * flat


def _exit_time(point: Float[Array, " n"], step: Float[Array, " n"], radius: Scalar) -> Scalar:
    """The t at which `point + t * step` leaves the ℓ1 ball.

    Each pattern of signs is a facet, whose crossing bounds t from above. Taking the signs at that
    crossing is Newton's method on a convex, piecewise linear function, so it ends.
    """

    def crossing(signs: Float[Array, " n"]) -> Scalar:
        return first_crossing(radius - jnp.sum(signs * point), -jnp.sum(signs * step))

    return descend(lambda t: crossing(jnp.sign(point + t * step)), crossing(jnp.sign(step)))
