"""Anisotropic total variation."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from jaxfb import _inputs, _tree
from jaxfb._types import Scalar, ScalarLike
from jaxfb.manifolds.regions import Regions
from jaxfb.prox import arrow_hurwicz, grid, labels
from jaxfb.prox.flat_regions import flat_regions
from jaxfb.prox.grid import Edges
from jaxfb.prox.primal_dual_active_set import primal_dual_active_set
from jaxfb.regularizers.base import AbstractGauge, AbstractWeighted, ratio
from jaxfb.regularizers.l1 import modulus


class TotalVariation(AbstractWeighted[Regions], AbstractGauge[Regions]):
    """R(x) = λ Σ|forward differences| along every axis of x, which favours flat regions.

    x is one real array: a signal, an image or a volume. Differences do not wrap around. The prox of
    a signal is direct. With more axes it is iterative, and starts from the solver's previous step.
    Either way its regions are exactly flat.

    Args:
        lam: A scalar. For a weight on each difference, use `GeneralizedL1`.

    Example:
        >>> import jaxfb as fb
        >>> fb.TotalVariation(1.0).prox([0.0, 0.0, 3.0, 3.0]).tolist()
        [0.5, 0.5, 2.5, 2.5]
        >>> fb.TotalVariation(0.75).prox([[4.0, 0.0], [0.0, 0.0]]).tolist()
        [[2.5, 0.5], [0.5, 0.5]]
    """

    lam: Array

    def __init__(self, lam: ScalarLike) -> None:
        self.lam = _inputs.scalar("lam", lam, _inputs.NON_NEGATIVE)

    def value(self, x: PyTree) -> Scalar:
        return self._weight(x) * jnp.sum(modulus(_tree.flatten(grid.differences(x))))

    def identify(
        self, z: PyTree, gamma: Array, previous: Regions | None = None, tol: Scalar | None = None
    ) -> Regions:
        lam = self._weight(z)
        if z.ndim == 1:
            guess, dual = None if previous is None else previous.signs[0], None
            point, regions = primal_dual_active_set(z, gamma * lam, guess)
        else:
            dual = _tree.zeros_like(grid.differences(z)) if previous is None else previous.dual
            tol = _tree.as_real(0 if tol is None else tol, z)
            point, regions, dual = flat_regions(z, gamma * lam, dual, tol)
        point = jnp.where(gamma * lam > 0, point, z)
        return Regions(point, lam, jnp.where(lam > 0, regions, labels.indices(z)), dual)

    def prox_on(self, manifold: Regions, z: PyTree, gamma: Scalar) -> PyTree:
        return manifold.project(z - gamma * self._weight(z) * grid.adjoint(manifold.signs))

    def is_polyhedral(self, x: PyTree) -> bool:
        return True

    def unpenalised_subspace(self, x: PyTree) -> Callable[[PyTree], PyTree] | None:
        return lambda v: jnp.full_like(v, jnp.mean(v))

    def polar(self, v: PyTree, manifold: Regions | None = None) -> Scalar:
        lam = self._weight(v)
        dual = None if manifold is None else _tree.scale(lam, manifold.dual)
        if dual is None and v.ndim > 1:
            weights = (_tree.as_real(1, v),) * v.ndim
            dual = arrow_hurwicz.least_dual(
                grid.analysis(v), v - jnp.mean(v), weights, grid.step_budget(v)
            )
        return ratio(dual_bound(v, dual), lam)

    def _weight(self, x: PyTree) -> Scalar:
        require_real_array(x)
        return _tree.as_real(self.lam, x)


def dual_bound(v: Array, guess: Edges | None) -> Scalar:
    """max|p| for a p near `guess` with Dᵀp = v − mean(v), which bounds the dual norm of v."""
    if guess is None or v.ndim == 1:
        return _tree.max_abs(grid.matching_dual(v))
    return _tree.max_abs(_tree.add(guess, grid.matching_dual(v - grid.adjoint(guess))))


def require_real_array(x: PyTree) -> None:
    """Refuses an x whose differences are undefined, or have no sign."""
    if not isinstance(x, jax.Array):
        raise TypeError(
            f"This regularizer needs `x` to be one array, not a {type(x).__name__}. "
            "`jaxfb.Separable` applies it to one leaf of a pytree."
        )
    if _tree.is_complex(x):
        raise TypeError(f"This regularizer needs a real `x`, not {x.dtype}.")
    if x.ndim == 0:
        raise ValueError(
            "This regularizer needs `x` to have at least one axis, but it is a scalar."
        )
