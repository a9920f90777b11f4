"""Arrays whose coefficients in an orthogonal basis have a given support."""

from typing import Self

import jax.numpy as jnp
from jaxtyping import Array, Float, Inexact, Int32

from jaxfb import _tree
from jaxfb._types import Flag, Scalar
from jaxfb.manifolds.base import AbstractManifold
from jaxfb.manifolds.support import Support
from jaxfb.operators.orthogonal import AbstractOrthogonal


class CoefficientSupport(AbstractManifold):
    """{x : Wx lies on `support`}, for R(x) = Σ λᵢ|Wx|ᵢ and an orthogonal W.

    Attributes:
        point: The point. Its zero coefficients vanish to rounding error.
        support: The manifold of the coefficients, whose zeros are exact.
    """

    point: Inexact[Array, "*x"]
    support: Support
    W: AbstractOrthogonal

    @classmethod
    def of(cls, support: Support, W: AbstractOrthogonal) -> Self:
        return cls(W.inverse(support.point), support, W)

    @property
    def signs(self) -> Inexact[Array, " n"]:
        """The sign of each coefficient, and 0 for those that vanish."""
        return self.support.signs

    @property
    def dimension(self) -> Int32[Array, ""]:
        return self.support.dimension

    def project(self, v: Array) -> Array:
        return self.W.inverse(self.support.project(self.W.forward(v)))

    def embed(self, coordinates: Float[Array, " size"]) -> Array:
        return self.W.inverse(self.support.embed(coordinates))

    def gradient(self) -> Array:
        return self.W.inverse(self.support.gradient())

    def hessian(self, v: Array, loss_gradient: Array) -> Array:
        if not _tree.is_complex(v):
            return jnp.zeros_like(v)
        # A support is a linear space, so the gradient of F has no part in its Hessian.
        return self.W.inverse(self.support.hessian(self.W.forward(v), jnp.zeros_like(v)))

    def retract(self, v: Array) -> Self:
        return self.of(self.support.retract(self._along(v)), self.W)

    def reach(self, v: Array) -> Scalar:
        return self.support.reach(self._along(v))

    def margin(self, subgradient: Array) -> Scalar:
        return self.support.margin(self.W.forward(subgradient))

    def same_as(self, other: AbstractManifold) -> Flag:
        assert isinstance(other, CoefficientSupport)
        return self.support.same_as(other.support)

    def _along(self, v: Array) -> Array:
        """The coefficients of a tangent `v`, without the rounding errors off the support."""
        return self.support.project(self.W.forward(v))
