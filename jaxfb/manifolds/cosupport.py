"""Vectors on which given rows of a linear map vanish."""

import dataclasses
from typing import Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int32

from jaxfb import _tree
from jaxfb._types import Flag, Scalar
from jaxfb.manifolds.base import AbstractFlatManifold, AbstractManifold, first_crossing
from jaxfb.prox.null_spaces.base import AbstractNullSpace


class Cosupport(AbstractFlatManifold):
    """{x : (Dx)ᵢ = 0 wherever (D `point`)ᵢ is}, for R(x) = Σ λᵢ|Dx|ᵢ (Example 5.3).

    In floating point those entries vanish only to rounding error, so the null space records them. A
    row with no weight is never among them. The margin is exact if they are independent rows of D.

    Attributes:
        point: The point.
        lam: The weight of each row.
        null_space: The tangent space; `kernel.chosen` says which entries of Dx vanish.
        dual: The dual variables of the last prox, over their bounds, from which the next starts.
    """

    point: Float[Array, "*x"]
    lam: Float[Array, " m"]
    null_space: AbstractNullSpace
    dual: Float[Array, " m"]

    @property
    def signs(self) -> Float[Array, " m"]:
        """The sign of each entry of Dx, and 0 for those that vanish."""
        return jnp.where(self.null_space.chosen, 0, jnp.sign(self._analyse(self.point)))

    @property
    def dimension(self) -> Int32[Array, ""]:
        return self.null_space.dimension

    @property
    def dimension_is_bound(self) -> Flag:
        return self.null_space.dimension_is_bound

    @property
    def margin_is_bound(self) -> bool:
        return True

    def project(self, v: Array) -> Array:
        return self.null_space.project(v.ravel()).reshape(v.shape)

    def embed(self, coordinates: Float[Array, " size"]) -> Array:
        return self.null_space.embed(coordinates).reshape(self.point.shape)

    def gradient(self) -> Array:
        return self.null_space.split(self._known_subgradient)[0].reshape(self.point.shape)

    def objective_gradient(self, loss_gradient: Array, factor: Scalar | float) -> Array:
        # Each projection is a linear solve, so one serves both terms.
        subgradient = self._known_subgradient.reshape(self.point.shape)
        return self.project(_tree.add_scaled(loss_gradient, factor, subgradient))

    def retract(self, v: Array) -> Self:
        moved = (self.point + v).ravel()
        was_clear = ~self.null_space.vanishes(self.point.ravel())

        def close(state: tuple[AbstractNullSpace, Array, Array, Flag]) -> tuple:
            null_space, _, closed, _ = state
            null_space = null_space.choose(closed)
            x, _ = null_space.split(moved)
            # A row that the chosen ones imply vanishes with them, but only to rounding error.
            crossed = (self.signs * self._analyse(x) <= 0) | (was_clear & null_space.vanishes(x))
            closed |= crossed & (self.lam > 0)
            return null_space, x, closed, jnp.any(closed != null_space.chosen)

        start = (self.null_space, moved, self.null_space.chosen, jnp.array(True))
        null_space, x, _, _ = jax.lax.while_loop(lambda state: state[-1], close, start)
        # Projecting again would only add rounding errors to a move that is too short to stray.
        is_short = _tree.max_abs(v) <= _tree.eps(v) ** 0.5 * _tree.max_abs(moved)
        x = jnp.where(is_short & jnp.all(null_space.chosen == self.null_space.chosen), moved, x)
        return dataclasses.replace(self, point=x.reshape(self.point.shape), null_space=null_space)

    def reach(self, v: Array) -> Scalar:
        rate = jnp.where(self.lam > 0, self.signs * self._analyse(v), 0)
        return first_crossing(jnp.abs(self._analyse(self.point)), rate)

    def margin(self, subgradient: Array) -> Scalar:
        dual = self.null_space.least_dual(subgradient.ravel() - self._known_subgradient, self.lam)
        return jnp.min(jnp.where(self.null_space.chosen, self.lam - jnp.abs(dual), jnp.inf))

    def same_as(self, other: AbstractManifold) -> Flag:
        assert isinstance(other, Cosupport)
        return jnp.all((self.signs == other.signs) | (self.lam == 0))

    @property
    def _known_subgradient(self) -> Float[Array, " n"]:
        return self.null_space.D.adjoint(self.lam * self.signs)

    def _analyse(self, x: Array) -> Float[Array, " m"]:
        return self.null_space.D.apply(x.ravel())
