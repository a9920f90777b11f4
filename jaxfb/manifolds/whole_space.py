"""The manifold of a regularizer that is constant."""

import jax.numpy as jnp
from jaxtyping import Array, Float, Int32, PyTree

from jaxfb import _tree
from jaxfb._types import Flag, Scalar
from jaxfb.manifolds.base import AbstractFlatManifold, AbstractManifold


class WholeSpace(AbstractFlatManifold):
    """Every x, for R = 0.

    Attributes:
        point: The point.
    """

    point: PyTree

    @property
    def dimension(self) -> Int32[Array, ""]:
        return jnp.asarray(_tree.real_size(self.point), jnp.int32)

    def project(self, v: PyTree) -> PyTree:
        return v

    def embed(self, coordinates: Float[Array, " size"]) -> PyTree:
        size = _tree.real_size(self.point)
        missing = max(size - coordinates.size, 0)
        return _tree.from_real(self.point, jnp.pad(coordinates[:size], (0, missing)))

    def gradient(self) -> PyTree:
        return _tree.zeros_like(self.point)

    def retract(self, v: PyTree) -> "WholeSpace":
        return WholeSpace(_tree.add(self.point, v))

    def reach(self, v: PyTree) -> Scalar:
        return _tree.as_real(jnp.inf, v)

    def margin(self, subgradient: PyTree) -> Scalar:
        return _tree.as_real(jnp.inf, subgradient)

    def same_as(self, other: AbstractManifold) -> Flag:
        return jnp.array(True)
