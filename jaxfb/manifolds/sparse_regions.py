"""Arrays that are constant on given regions and zero on some of them."""

import dataclasses
from typing import Self

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int32

from jaxfb import _tree
from jaxfb._types import Flag, Scalar
from jaxfb.manifolds.base import AbstractFlatManifold, AbstractManifold
from jaxfb.manifolds.regions import Regions
from jaxfb.manifolds.support import Support
from jaxfb.prox import arrow_hurwicz, grid
from jaxfb.prox.grid import Edges


class SparseRegions(AbstractFlatManifold):
    """The intersection of `Regions` and `Support`, for R(x) = l1‖x‖₁ + tv‖Dx‖₁.

    Where x is zero both terms have a kink, and can split a subgradient in many ways. So the margin
    is that of one good way, and a lower bound.

    Attributes:
        point: The point, with exact zeros and exactly flat regions.
        l1: The weight of the first term.
        unshrunk: The last prox of the second term alone, which has the same regions.
        share: The dual variables of the first term in the last prox, over their bound.
    """

    point: Float[Array, "*x"]
    l1: Scalar
    unshrunk: Regions
    share: Float[Array, "*x"]

    @property
    def regions(self) -> Regions:
        """The manifold of the second term. Adjacent regions may both be zero."""
        return dataclasses.replace(self.unshrunk, point=self.point)

    @property
    def support(self) -> Support:
        """The manifold of the first term."""
        return Support(self.point, self.l1, positive=False)

    @property
    def dimension(self) -> Int32[Array, ""]:
        return jnp.sum(self.regions.firsts & self._active, dtype=jnp.int32)

    @property
    def margin_is_bound(self) -> bool:
        return True

    def project(self, v: Array) -> Array:
        return self.support.project(self.regions.project(v))

    def embed(self, coordinates: Float[Array, " size"]) -> Array:
        return self.regions.spread(self.regions.firsts & self._active, coordinates)

    def gradient(self) -> Array:
        return self.support.project(self.regions.gradient()) + self.support.gradient()

    def retract(self, v: Array) -> Self:
        regions = self.regions.retract(self.support.retract(v).point - self.point)
        return dataclasses.replace(self, point=regions.point, unshrunk=regions)

    def reach(self, v: Array) -> Scalar:
        return jnp.minimum(self.regions.reach(v), self.support.reach(v))

    def margin(self, subgradient: Array) -> Scalar:
        # This merges adjacent zero regions, between which the dual is free too.
        regions = self.regions.retract(jnp.zeros_like(self.point))
        rest = subgradient - self.support.gradient() - regions.lam * grid.adjoint(regions.signs)
        rest = rest - self.project(rest)
        weights = tuple(jnp.where(flat, regions.lam, 0) for flat in regions.flat)
        _, dual = split_subgradient(rest, jnp.where(self._active, 0, self.l1), weights)
        on_entries = rest - grid.adjoint(dual)
        return jnp.minimum(
            self.support.margin(on_entries), regions.room(dual, self.support.project(on_entries))
        )

    def same_as(self, other: AbstractManifold) -> Flag:
        assert isinstance(other, SparseRegions)
        return self.regions.same_as(other.regions) & self.support.same_as(other.support)

    @property
    def _active(self) -> Bool[Array, "*x"]:
        return self.support.active.reshape(self.point.shape)


def split_subgradient(v: Array, entry_weights: Array, edge_weights: Edges) -> tuple[Array, Edges]:
    """A u and a p with u + Dᵀp ≈ v, whose largest ratio to their weights is least."""
    stacked = arrow_hurwicz.Analysis(
        lambda x: (x, grid.differences(x)),
        lambda dual: dual[0] + grid.adjoint(dual[1]),
        1 + grid.analysis(v).squared_norm,
    )
    weights = (entry_weights, edge_weights)
    weights = _tree.scale(1 / _tree.unit(weights), weights)
    return arrow_hurwicz.least_dual(stacked, v, weights, grid.step_budget(v))
