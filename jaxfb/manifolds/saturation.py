"""Vectors whose largest modulus is reached by a given set of entries, with given signs."""

from typing import Self

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int32, PyTree

from jaxfb import _tree
from jaxfb._types import Flag, Scalar
from jaxfb.manifolds.base import AbstractFlatManifold, AbstractManifold, first_crossing
from jaxfb.manifolds.support import embed_support, only_first


class Saturation(AbstractFlatManifold):
    """{x : xᵢ = sᵢ max|x| on the saturated set I}, for R(x) = λ max|xᵢ| (Example 5.4).

    The saturated entries move as one and the others freely, so the dimension is n − |I| + 1.
    At 0 the manifold is that one point, and with no weight it is the whole space.

    Attributes:
        point: The point, with exact ties.
        signs: s for the flattened point: ±1 on I and 0 elsewhere.
        lam: The weight.
    """

    point: PyTree
    signs: Float[Array, " n"]
    lam: Scalar

    @classmethod
    def clipping(cls, x: PyTree, level: Scalar, lam: Scalar) -> Self:
        """The manifold at `x` clipped to [−level, level], for a level of at most max|x|."""
        flat = _tree.flatten(x)
        point = jnp.where(level <= 0, 0, jnp.clip(flat, -level, level))
        signs = jnp.where((jnp.abs(flat) >= level) & (lam > 0), jnp.sign(point), 0)
        return cls(_tree.unflatten(x, point), signs, lam)

    @property
    def free(self) -> Bool[Array, " n"]:
        """Which entries of the flattened point move on their own."""
        return (self.signs == 0) & ((self._count > 0) | (self.lam == 0))

    @property
    def dimension(self) -> Int32[Array, ""]:
        return jnp.sum(self.free, dtype=jnp.int32) + jnp.minimum(self._count, 1)

    def project(self, v: PyTree) -> PyTree:
        flat = _tree.flatten(v)
        return _tree.unflatten(v, jnp.where(self.free, flat, self._level(flat) * self.signs))

    def embed(self, coordinates: Float[Array, " size"]) -> PyTree:
        # The first saturated entry takes the coordinate that all of them share.
        saturated = self.signs != 0
        leader = only_first(saturated)
        flat = embed_support(self.signs, self.free | leader, coordinates)
        shared = jnp.sum(jnp.where(leader, flat, 0)) * jnp.sqrt(self._share)
        return _tree.unflatten(self.point, jnp.where(saturated, shared * self.signs, flat))

    def gradient(self) -> PyTree:
        return _tree.unflatten(self.point, self.lam * self._share * self.signs)

    def retract(self, v: PyTree) -> Self:
        point, step = _tree.flatten(self.point), _tree.flatten(v)
        level = _tree.max_abs(point) + self._level(step)
        moved = jnp.where(self.free, point + step, level * self.signs)
        level = jnp.where(self.lam > 0, level, jnp.inf)
        return self.clipping(_tree.unflatten(self.point, moved), level, self.lam)

    def reach(self, v: PyTree) -> Scalar:
        point, step = _tree.flatten(self.point), _tree.flatten(v)
        level, rise = _tree.max_abs(point), self._level(step)
        # Each free entry can meet either bound; a saturated one can only fall to 0 with the level.
        point, step = jnp.where(self.free, point, 0), jnp.where(self.free, step, 0)
        slack = jnp.stack([level - point, level + point])
        rate = jnp.stack([rise - step, rise + step])
        return first_crossing(slack, jnp.where(self.lam > 0, rate, 0))

    def margin(self, subgradient: PyTree) -> Scalar:
        # ∂R is λ times the convex hull of the sᵢeᵢ, and at 0 the ℓ1 ball of radius λ.
        flat = _tree.flatten(subgradient)
        weights = self.signs * flat - self._level(flat) + self.lam * self._share
        in_hull = jnp.min(jnp.where(self.signs == 0, jnp.inf, weights))
        room = jnp.where(self._count == 0, self.lam - jnp.sum(jnp.abs(flat)), in_hull)
        return jnp.where((self._count == 1) | (self.lam == 0), jnp.inf, room)

    def same_as(self, other: AbstractManifold) -> Flag:
        assert isinstance(other, Saturation)
        return jnp.all(self.signs == other.signs)

    @property
    def _count(self) -> Int32[Array, ""]:
        return jnp.sum(self.signs != 0, dtype=jnp.int32)

    @property
    def _share(self) -> Scalar:
        return 1 / _tree.as_real(jnp.maximum(self._count, 1), self.signs)

    def _level(self, flat: Float[Array, " n"]) -> Scalar:
        return self._share * jnp.sum(self.signs * flat)
