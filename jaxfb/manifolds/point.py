"""What stands for the manifold of a regularizer that describes none."""

from typing import Self

import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from jaxfb import _tree
from jaxfb._types import Count, Flag, Scalar
from jaxfb.manifolds.base import AbstractFlatManifold, AbstractManifold


class Point(AbstractFlatManifold):
    """The result of a prox. Nothing is known of its structure, so no step is seen to keep it.

    Attributes:
        subgradient: What the prox subtracted, over its step `gamma`.
    """

    point: PyTree
    subgradient: PyTree
    gamma: Scalar

    @property
    def dimension(self) -> Count:
        return jnp.int32(0)

    def project(self, v: PyTree) -> PyTree:
        return self.gradient()

    def embed(self, coordinates: Float[Array, " size"]) -> PyTree:
        return self.gradient()

    def gradient(self) -> PyTree:
        return _tree.zeros_like(self.point)

    def retract(self, v: PyTree) -> Self:
        return self

    def reach(self, v: PyTree) -> Scalar:
        return _tree.as_real(jnp.inf, v)

    def margin(self, subgradient: PyTree) -> Scalar:
        return _tree.as_real(0, subgradient)

    def same_as(self, other: AbstractManifold) -> Flag:
        return jnp.array(False)
