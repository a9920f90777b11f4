"""Regularizers of the form R(x) = Σ λ_g‖(Dx)_g‖ within bounds, which have dual variables."""

import abc
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from jaxfb import _tree
from jaxfb._types import LinearMap
from jaxfb.manifolds.base import AbstractManifold
from jaxfb.prox.arrow_hurwicz import Analysis, Bounds
from jaxfb.regularizers.base import AbstractConjugable, AbstractRegularizer, M, declares


class Composite(NamedTuple):
    """A subgradient of R is Dᴴp + q, where ‖p_g‖ ≤ λ_g and q points out of the bounds.

    Attributes:
        weights: λ, a scalar or one for each entry of Dx.
        power_spectrum: That of a circulant map that is at least DᴴD.
        has_direct_prox: Whether the prox of R takes no iteration.
        dual_variables: Gives p/λ, from the manifold of a prox step and about what that subtracted.
        snapped: From an x and p/λ, gives the manifold near x on which Dx is 0 wherever p is off
            its bound; and the one at x itself.
    """

    D: Analysis
    weights: Float[Array, "..."]
    bounds: Bounds | None
    power_spectrum: Float[Array, "..."]
    has_direct_prox: bool
    dual_variables: Callable[[PyTree, Array], PyTree]
    snapped: Callable[[Array, PyTree], tuple[AbstractManifold, AbstractManifold]]

    def multipliers(self, v: Array, manifold: AbstractManifold) -> tuple[Array, Array]:
        """The q on `manifold` that brings its Dᴴp + q closest to `v`, and what is unmatched."""
        rest = v - self.D.adjoint(_tree.scale(self.weights, self.dual_variables(manifold, v)))
        q = jnp.zeros_like(v) if self.bounds is None else self.bounds.outward(rest, manifold.point)
        return q, rest - q

    def stretched(self, v: Array, manifold: AbstractManifold, unpenalised: LinearMap) -> Array:
        """That q, stretched to take all of `v` in the `unpenalised` subspace, where Dᴴp has none.

        It stays as it is where it would no longer point outward.
        """
        q, rest = self.multipliers(v, manifold)
        missing, room = unpenalised(rest), unpenalised(jnp.abs(q))
        stretch = jnp.where(jnp.abs(missing) <= room, missing * _tree.reciprocal(room), 0)
        return q + stretch * jnp.abs(q)


class AbstractComposite(AbstractConjugable[M]):
    """A regularizer that may be a `Composite`. Its other dual methods leave out the bounds."""

    @abc.abstractmethod
    def composite(self, x: PyTree) -> Composite | None:
        """R's parts, or `None` where the prox and the dual norm need no help from them."""


def composite_of(regularizer: AbstractRegularizer, x: PyTree) -> Composite | None:
    return regularizer.composite(x) if declares(regularizer, AbstractComposite) else None
