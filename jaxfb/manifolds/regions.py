"""Arrays that are constant on given regions, on which total variation is linear."""

import dataclasses
from typing import Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int32

from jaxfb import _tree
from jaxfb._types import Flag, Scalar
from jaxfb.manifolds.base import AbstractFlatManifold, AbstractManifold, first_crossing
from jaxfb.manifolds.support import embed_support
from jaxfb.prox import arrow_hurwicz, grid, labels
from jaxfb.prox.grid import Edges


class Regions(AbstractFlatManifold):
    """{x : x is constant on each flat region of `point`}, for R(x) = λ‖Dx‖₁ (Example 5.3).

    With λ = 0 every entry is a region of its own, since R is smooth everywhere.

    Attributes:
        point: The point, with exactly flat regions.
        lam: The weight.
        labels: For each entry, the least flat index in its region.
        dual: The dual variables of the last prox, over their bound, from which the next starts.
            `None` in one dimension, where the signs determine them.
    """

    point: Float[Array, "*x"]
    lam: Scalar
    labels: Int32[Array, "*x"]
    dual: Edges | None

    @property
    def signs(self) -> Edges:
        """The sign of each forward difference, as one array per axis."""
        return jax.tree.map(jnp.sign, grid.differences(self.point))

    @property
    def flat(self) -> Edges:
        """Which edges lie within a region."""
        return tuple(d == 0 for d in grid.differences(self.labels))

    @property
    def firsts(self) -> Bool[Array, "*x"]:
        """Which entries come first in their regions."""
        return self.labels == labels.indices(self.point)

    @property
    def dimension(self) -> Int32[Array, ""]:
        return jnp.sum(self.firsts, dtype=jnp.int32)

    @property
    def margin_is_bound(self) -> bool:
        return self.point.ndim > 1

    def project(self, v: Array) -> Array:
        return labels.average(self.labels, v)

    def embed(self, coordinates: Float[Array, " size"]) -> Array:
        return self.spread(self.firsts, coordinates)

    def spread(self, chosen: Bool[Array, "*x"], coordinates: Float[Array, " size"]) -> Array:
        """`embed` for only those regions whose first entries are `chosen`."""
        levels = embed_support(self.point, chosen.ravel(), coordinates).ravel()
        sizes = jnp.maximum(labels.totals(self.labels, jnp.ones_like(self.point)), 1)
        return grid.take(levels / jnp.sqrt(sizes), self.labels)

    def gradient(self) -> Array:
        return self.lam * self.project(grid.adjoint(self.signs))

    def retract(self, v: Array) -> Self:
        zero = jnp.zeros_like(self.lam)
        least_jump = jnp.where(self.lam > 0, zero, -jnp.inf)
        point, merged, _ = labels.merge(self.point + v, self.flat, self.signs, least_jump, zero)
        return dataclasses.replace(self, point=point, labels=merged)

    def reach(self, v: Array) -> Scalar:
        jumps, rates = (_tree.flatten(grid.differences(u)) for u in (self.point, v))
        return first_crossing(jnp.abs(jumps), jnp.where(self.lam > 0, jnp.sign(jumps) * rates, 0))

    def margin(self, subgradient: Array) -> Scalar:
        rest = subgradient - self.lam * grid.adjoint(self.signs)
        rest = rest - self.project(rest)
        if rest.ndim == 1:
            sums, _ = grid.running_sums(rest, self.flat[0])
            return self.room((sums[:-1],), jnp.zeros_like(rest))
        weights = tuple(flat.astype(rest.dtype) for flat in self.flat)
        dual = arrow_hurwicz.least_dual(grid.analysis(rest), rest, weights, grid.step_budget(rest))
        return self.room(dual, rest - grid.adjoint(dual))

    def room(self, dual: Edges, unmatched: Array) -> Scalar:
        """The least λ − |p| on a flat edge, once the `dual` p has also carried what is `unmatched`.

        That sums to zero on each region, so a spanning tree can carry it with no more than half
        of its ℓ1 norm on any edge.
        """
        load = grid.take(labels.totals(self.labels, jnp.abs(unmatched)), self.labels) / 2
        rooms = [
            jnp.where(flat, self.lam - jnp.abs(p) - grid.ends(load, axis)[0], jnp.inf)
            for axis, (flat, p) in enumerate(zip(self.flat, dual, strict=True))
        ]
        return jnp.min(_tree.flatten(rooms), initial=jnp.inf)

    def same_as(self, other: AbstractManifold) -> Flag:
        assert isinstance(other, Regions)
        return ~grid.any_edge(map(jnp.not_equal, self.signs, other.signs)) | (self.lam == 0)
