"""The faces of a box."""

from typing import Self

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int8, PyTree

from jaxfb import _tree
from jaxfb._types import Flag, Scalar
from jaxfb.manifolds.base import AbstractFlatManifold, AbstractManifold, first_crossing
from jaxfb.manifolds.support import AbstractSupport


class BoxFace(AbstractSupport, AbstractFlatManifold):
    """{x : xᵢ is on the bound that `point` is on}, for the constraint lower ≤ x ≤ upper.

    Attributes:
        point: The point, exactly on its bounds.
        sides: For the flattened point, −1 on a lower bound, 1 on an upper bound and 0 between.
        lower: A scalar, or one bound per entry of the flattened point.
        upper: Likewise.
    """

    point: PyTree
    sides: Int8[Array, " n"]
    lower: Float[Array, "..."]
    upper: Float[Array, "..."]

    @classmethod
    def clipping(cls, x: PyTree, lower: Array, upper: Array) -> Self:
        """The face at `x` clipped to the box."""
        flat = _tree.flatten(x)
        sides = jnp.where(flat <= lower, -1, (flat >= upper).astype(jnp.int8))
        point = jnp.where(jnp.isfinite(flat), jnp.clip(flat, lower, upper), jnp.nan)
        return cls(_tree.unflatten(x, point), sides, lower, upper)

    @property
    def active(self) -> Bool[Array, " n"]:
        return self.sides == 0

    def gradient(self) -> PyTree:
        return _tree.zeros_like(self.point)

    def retract(self, v: PyTree) -> Self:
        return self.clipping(_tree.add(self.point, v), self.lower, self.upper)

    def reach(self, v: PyTree) -> Scalar:
        point, step = _tree.flatten(self.point), _tree.flatten(v)
        slack = jnp.where(step < 0, point - self.lower, self.upper - point)
        return first_crossing(slack, jnp.where(self.active, -jnp.abs(step), 0))

    def margin(self, subgradient: PyTree) -> Scalar:
        flat = _tree.flatten(subgradient)
        outward = jnp.where(self.sides < 0, -flat, flat)
        return jnp.min(jnp.where(self.active | self._pinned, jnp.inf, outward))

    def same_as(self, other: AbstractManifold) -> Flag:
        assert isinstance(other, BoxFace)
        return jnp.all((self.sides == other.sides) | self._pinned)

    @property
    def _pinned(self) -> Bool[Array, "..."]:
        return self.lower == self.upper
