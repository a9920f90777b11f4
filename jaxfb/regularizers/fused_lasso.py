"""The fused Lasso."""

from collections.abc import Callable

import jax.numpy as jnp
from jaxtyping import Array, PyTree

from jaxfb import _inputs, _tree
from jaxfb._types import Scalar, ScalarLike
from jaxfb.manifolds.sparse_regions import SparseRegions, split_subgradient
from jaxfb.prox import grid
from jaxfb.regularizers._entries import require_real_array
from jaxfb.regularizers.base import AbstractGauge, AbstractWeighted, ratio
from jaxfb.regularizers.l1 import L1
from jaxfb.regularizers.total_variation import TotalVariation


class FusedLasso(AbstractWeighted[SparseRegions], AbstractGauge[SparseRegions]):
    """R(x) = l1 · Σ|xᵢ| + tv · Σ|forward differences|, which favours a few flat, nonzero regions.

    x is one real array with any number of axes. The prox is that of `TotalVariation` and then that
    of `L1`: shrinking never reverses a jump, so it undoes nothing.

    Args:
        l1: The weight of the entries, a scalar.
        tv: The weight of the differences, a scalar.

    Example:
        >>> import jaxfb as fb
        >>> fb.FusedLasso(l1=1.0, tv=1.0).prox([0.0, 0.0, 3.0, 3.0]).tolist()
        [0.0, 0.0, 1.5, 1.5]
    """

    l1: Array
    tv: Array

    def __init__(self, l1: ScalarLike, tv: ScalarLike) -> None:
        self.l1 = _inputs.scalar("l1", l1, _inputs.NON_NEGATIVE)
        self.tv = _inputs.scalar("tv", tv, _inputs.NON_NEGATIVE)

    def value(self, x: PyTree) -> Scalar:
        require_real_array(x)
        return TotalVariation(self.tv).value(x) + L1(self.l1).value(x)

    def identify(
        self,
        z: PyTree,
        gamma: Array,
        previous: SparseRegions | None = None,
        tol: Scalar | None = None,
    ) -> SparseRegions:
        require_real_array(z)
        start = None if previous is None else previous.unshrunk
        unshrunk = TotalVariation(self.tv).identify(z, gamma, start, tol)
        support = L1(self.l1).identify(unshrunk.point, gamma)
        strain = ratio(jnp.abs(unshrunk.point), gamma * support.lam)
        share = jnp.sign(unshrunk.point) * jnp.minimum(strain, 1)
        return SparseRegions(support.point, support.lam, unshrunk, share)

    def prox_on(self, manifold: SparseRegions, z: PyTree, gamma: Scalar) -> PyTree:
        flattened = TotalVariation(self.tv).prox_on(manifold.regions, z, gamma)
        return L1(self.l1).prox_on(manifold.support, flattened, gamma)

    def is_polyhedral(self, x: PyTree) -> bool:
        return True

    def unpenalised_subspace(self, x: PyTree) -> Callable[[PyTree], PyTree] | None:
        return lambda v: jnp.full_like(v, jnp.where(self.l1 == 0, jnp.mean(v), 0))

    def polar(self, v: PyTree, manifold: SparseRegions | None = None) -> Scalar:
        require_real_array(v)
        l1, tv = _tree.as_real(self.l1, v), _tree.as_real(self.tv, v)
        if manifold is None:
            share, dual = split_subgradient(v, l1, (tv,) * v.ndim)
        else:
            share, dual = l1 * manifold.share, _tree.scale(tv, manifold.regions.dual)
        # Every way to split v between the terms gives a bound. Differences can carry no mean.
        share = jnp.where(l1 > 0, share + jnp.mean(v - share), 0)
        dual = grid.completed(v - share, dual)
        split = jnp.maximum(ratio(_tree.max_abs(share), l1), ratio(_tree.max_abs(dual), tv))
        return jnp.minimum(split, ratio(_tree.max_abs(v), l1))
