"""Vectors on which given rows of a linear map vanish."""

import dataclasses
from typing import Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int32

from jaxfb._tree import Flag, Scalar
from jaxfb.manifolds.base import AbstractFlatManifold, first_crossing
from jaxfb.manifolds.kernel import AbstractKernel


class Cosupport(AbstractFlatManifold):
    """{x : (Dx)ᵢ = 0 wherever (D `point`)ᵢ is}, for R(x) = Σ λᵢ|Dx|ᵢ (Example 5.3).

    In floating point those entries vanish only to rounding error, so the kernel records them. A row
    with no weight is never among them. The margin is exact if they are independent rows of D.

    Attributes:
        point: The point.
        lam: The weight of each row.
        kernel: The tangent space; `kernel.chosen` says which entries of Dx vanish.
        dual: The dual variables of the last prox, over their bounds, from which the next starts.
    """

    point: Float[Array, "*x"]
    lam: Float[Array, " m"]
    kernel: AbstractKernel
    dual: Float[Array, " m"]

    @property
    def signs(self) -> Float[Array, " m"]:
        """The sign of each entry of Dx, and 0 for those that vanish."""
        return jnp.where(self.kernel.chosen, 0, jnp.sign(self._analyse(self.point)))

    @property
    def dimension(self) -> Int32[Array, ""]:
        return self.kernel.dimension

    @property
    def dimension_is_bound(self) -> Flag:
        return self.kernel.dimension_is_bound

    @property
    def margin_is_bound(self) -> bool:
        return True

    def project(self, v: Array) -> Array:
        return self.kernel.project(v.ravel()).reshape(v.shape)

    def embed(self, coordinates: Float[Array, " size"]) -> Array:
        return self.kernel.embed(coordinates).reshape(self.point.shape)

    def gradient(self) -> Array:
        return self.kernel.split(self._force)[0].reshape(self.point.shape)

    def retract(self, v: Array) -> Self:
        moved = (self.point + v).ravel()
        was_clear = ~self.kernel.vanishes(self.point.ravel())

        def close(state: tuple[AbstractKernel, Array, Array, Flag]) -> tuple:
            kernel, _, closed, _ = state
            kernel = kernel.choose(closed)
            x, _ = kernel.split(moved)
            # A row that the chosen ones imply vanishes with them, but only to rounding error.
            crossed = (self.signs * self._analyse(x) <= 0) | (was_clear & kernel.vanishes(x))
            closed |= crossed & (self.lam > 0)
            return kernel, x, closed, jnp.any(closed != kernel.chosen)

        start = (self.kernel, moved, self.kernel.chosen, jnp.array(True))
        kernel, x, _, _ = jax.lax.while_loop(lambda state: state[-1], close, start)
        return dataclasses.replace(self, point=x.reshape(self.point.shape), kernel=kernel)

    def reach(self, v: Array) -> Scalar:
        rate = jnp.where(self.lam > 0, self.signs * self._analyse(v), 0)
        return first_crossing(jnp.abs(self._analyse(self.point)), rate)

    def margin(self, subgradient: Array) -> Scalar:
        dual = self.kernel.least_dual(subgradient.ravel() - self._force, self.lam)
        return jnp.min(jnp.where(self.kernel.chosen, self.lam - jnp.abs(dual), jnp.inf))

    def same_as(self, other: Self) -> Flag:
        return jnp.all((self.signs == other.signs) | (self.lam == 0))

    @property
    def _force(self) -> Float[Array, " n"]:
        return self.kernel.D.adjoint(self.lam * self.signs)

    def _analyse(self, x: Array) -> Float[Array, " m"]:
        return self.kernel.D.apply(x.ravel())
