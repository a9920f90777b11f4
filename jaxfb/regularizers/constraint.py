"""What the indicator functions of polyhedra have in common."""

import abc
from typing import Self

import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from jaxfb import _inputs, _tree
from jaxfb._types import Flag, Scalar
from jaxfb.manifolds.simplex_face import SimplexFace, with_total
from jaxfb.prox.michelot import fill
from jaxfb.regularizers.base import AbstractConjugable, M


class AbstractConstraint(AbstractConjugable[M]):
    """R(x) = 0 on a polyhedron and ∞ off it. Its prox is the projection, whatever γ is."""

    @abc.abstractmethod
    def contains(self, x: PyTree) -> Flag:
        """Whether `x` is in the set, up to the rounding error of a projection."""

    def value(self, x: PyTree) -> Scalar:
        return _tree.as_real(jnp.where(self.contains(x), 0, jnp.inf), x)

    def is_polyhedral(self, x: PyTree) -> bool:
        return True

    def scaled(self, factor: Scalar) -> Self:
        return self


class AbstractSumConstraint(AbstractConstraint[SimplexFace]):
    """A bounded set whose faces are simplices. Its one number is the bound on a sum."""

    def prox_on(self, manifold: SimplexFace, z: PyTree, gamma: Scalar) -> PyTree:
        centre = self._bound(z) * manifold.share * manifold.normal
        return _tree.add(manifold.project(z), _tree.unflatten(z, centre))

    def is_valid(self) -> Flag:
        return _inputs.holds(_inputs.NON_NEGATIVE, self)

    def unpenalised_subspace(self, x: PyTree) -> None:
        return None

    def dual_scale(self, v: PyTree, manifold: SimplexFace) -> Scalar:
        return _tree.as_real(1, v)

    @abc.abstractmethod
    def _bound(self, x: PyTree) -> Scalar:
        """The bound on the sum, in the precision of `x`."""

    def _meets_bound(self, terms: Float[Array, " n"]) -> Flag:
        """Whether the sum of `terms` differs from the bound by no more than its rounding error."""
        bound = self._bound(terms)
        return jnp.abs(jnp.sum(terms) - bound) <= 4 * terms.size**0.5 * _tree.eps(terms) * bound

    def _onto_simplex(
        self, flat: Float[Array, " n"], previous: SimplexFace | None
    ) -> Float[Array, " n"]:
        gaps, bound = jnp.max(flat) - flat, self._bound(flat)
        depth = fill(gaps, bound, None if previous is None else previous.active)
        heights = jnp.where(jnp.isfinite(flat), jnp.maximum(depth - gaps, 0), jnp.nan)
        # Every entry shares the depth's rounding error, so their sum has many times as much.
        return with_total(heights, bound)
