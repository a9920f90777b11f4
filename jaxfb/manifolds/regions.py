"""Arrays that are constant on given regions, on which total variation is smooth."""

import dataclasses
from typing import Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Inexact, Int32

from jaxfb import _tree
from jaxfb._types import Flag, Scalar
from jaxfb.manifolds.base import AbstractKnownDiagonal, AbstractManifold, first_crossing
from jaxfb.manifolds.support import embed_support
from jaxfb.prox import arrow_hurwicz, grid, labels
from jaxfb.prox.arrow_hurwicz import Bounds
from jaxfb.prox.edge_groups import EdgeGroups
from jaxfb.prox.grid import Edges

# Beside the largest jump, one of this many eps is lost in rounding, and one of this share in the
# error that the default `tol` leaves.
_ROUNDING, _UNRESOLVED = 24, 1e-8


class Regions(AbstractKnownDiagonal):
    """{x : x is constant on each flat region of `point`}, for R(x) = Σ λ‖(Dx)_g‖ (Example 5.3).

    A region that lies on one of the `bounds` stays there. R is linear on this space if each group g
    is one real difference, and otherwise curves across the direction of each jump. An edge with
    λ = 0 joins no region, since R is smooth there.

    Attributes:
        point: The point, with exactly flat regions.
        lam: The weight: a scalar, or for a signal one per edge.
        labels: For each entry, the least flat index in its region.
        dual: The dual variables of the last prox, over their bound, from which the next starts.
            `None` for a real signal without bounds, where the signs determine them.
    """

    point: Inexact[Array, "*x"]
    lam: Float[Array, "..."]
    labels: Int32[Array, "*x"]
    dual: Edges | None
    groups: EdgeGroups = EdgeGroups()
    bounds: Bounds | None = None

    @property
    def jumps(self) -> tuple[Edges, Edges]:
        """The size and the direction of each group of differences, as one array per axis."""
        return self.groups.decompose(grid.differences(self.point))

    @property
    def signs(self) -> Edges:
        """The directions of the `jumps`."""
        return self.jumps[1]

    @property
    def least_jump(self) -> Scalar:
        """A smaller jump may be none at all, and has the curvature of Huber's function instead.

        That of the norm has no bound across the jump and is 0 along it, which no solve survives.
        """
        return max(_ROUNDING * _tree.eps(self.point), _UNRESOLVED) * _tree.unit(self.jumps[0])

    @property
    def flat(self) -> Edges:
        """Which edges lie within a region."""
        return tuple(d == 0 for d in grid.differences(self.labels))

    @property
    def free(self) -> Bool[Array, "..."]:
        """Which entries lie between the bounds."""
        if self.bounds is None:
            return jnp.array(True)
        return (self.bounds.lower < self.point) & (self.point < self.bounds.upper)

    @property
    def firsts(self) -> Bool[Array, "*x"]:
        """Which entries come first in regions that can move."""
        return (self.labels == labels.indices(self.point)) & self.free

    @property
    def dimension(self) -> Int32[Array, ""]:
        return jnp.sum(self.firsts, dtype=jnp.int32) * (1 + _tree.is_complex(self.point))

    @property
    def margin_is_bound(self) -> bool:
        return self.dual is not None

    def directions_at(self, x: Array) -> Edges:
        """The `signs` as a function of an x at `point`, with the derivative that `hessian` has."""
        (sizes, signs), jumps, least = self.jumps, grid.differences(x), self.least_jump
        is_small = tuple(~k & (size < least) for k, size in zip(self._kinked, sizes, strict=True))
        change = _tree.sub(jumps, jax.lax.stop_gradient(jumps))
        of_large = self.groups.decompose(
            jax.tree.map(lambda s, d: jnp.where(s, 0, d), is_small, jumps)
        )
        return tuple(
            map(jnp.where, is_small, _tree.add_scaled(signs, 1 / least, change), of_large[1])
        )

    def project(self, v: Array) -> Array:
        return jnp.where(self.free, labels.average(self.labels, v), 0)

    def embed(self, coordinates: Float[Array, " size"]) -> Array:
        return self.spread(self.firsts, coordinates)

    def spread(self, chosen: Bool[Array, "*x"], coordinates: Float[Array, " size"]) -> Array:
        """`embed` for only those regions whose first entries are `chosen`."""
        levels = embed_support(self.point, chosen.ravel(), coordinates).ravel()
        sizes = jnp.maximum(labels.totals(self.labels, jnp.ones_like(self.point.real)), 1)
        return grid.take(_tree.scale(1 / jnp.sqrt(sizes), levels), self.labels)

    def gradient(self) -> Array:
        return self.project(self._of_jumps)

    def hessian(self, v: Array, loss_gradient: Array) -> Array:
        if self.groups.is_polyhedral(v):
            return jnp.zeros_like(v)
        (sizes, directions), change = self.jumps, grid.differences(v)
        directions = jax.tree.map(
            lambda s, d: jnp.where(s < self.least_jump, 0, d), sizes, directions
        )
        along = tuple(map(_tree.scale, self.groups.dot(directions, change), directions))
        across = tuple(map(_tree.scale, self._curvatures, _tree.sub(change, along)))
        return self.project(grid.adjoint(across))

    def hessian_diagonal(self) -> Float[Array, "*x"] | None:
        if self.groups.is_polyhedral(self.point):
            return None
        # On average half of a change lies across a jump.
        halves = (jnp.where(f, 0, c / 2) for f, c in zip(self.flat, self._curvatures, strict=True))
        ends = [side for axis, half in enumerate(halves) for side in grid.sides(half, axis)]
        return labels.average(self.labels, sum(ends[1:], ends[0]))

    def retract(self, v: Array) -> Self:
        zero = _tree.as_real(0, v)
        least_jump = jnp.where(self.lam > 0, zero, -jnp.inf)
        point, merged, _ = labels.merge(
            self.point + v, self.flat, self.signs, least_jump, zero, self.groups, self.bounds
        )
        return dataclasses.replace(self, point=point, labels=merged)

    def reach(self, v: Array) -> Scalar:
        sizes, directions = self.jumps
        rates = _tree.flatten(self.groups.dot(directions, grid.differences(v)))
        reach = first_crossing(_tree.flatten(sizes), jnp.where(self.lam > 0, rates, 0))
        if self.bounds is None:
            return reach
        room = jnp.where(v < 0, self.point - self.bounds.lower, self.bounds.upper - self.point)
        return jnp.minimum(reach, first_crossing(room, -jnp.abs(v)))

    def margin(self, subgradient: Array) -> Scalar:
        regions, rest, of_bounds = self, subgradient - self._of_jumps, jnp.inf
        if self.bounds is not None:
            # This merges adjacent regions on a bound, between which the dual is free too.
            regions = self.retract(jnp.zeros_like(rest))
            multipliers = regions._multipliers(rest - regions.project(rest))
            rest, of_bounds = rest - multipliers, self.bounds.margin(multipliers, self.point)
        rest = rest - labels.average(regions.labels, rest)
        if rest.ndim == 1:
            sums, _ = grid.running_sums(rest, regions.flat[0])
            return jnp.minimum(regions.room((sums[:-1],), jnp.zeros_like(rest)), of_bounds)
        weights = tuple(_tree.as_real(kinked, rest) for kinked in regions._kinked)
        D = self.groups.analysis(rest)
        dual = arrow_hurwicz.least_dual(D, rest, weights, grid.step_budget(rest))
        return jnp.minimum(regions.room(dual, rest - grid.adjoint(dual)), of_bounds)

    def room(self, dual: Edges, unmatched: Array) -> Scalar:
        """The least λ − ‖p‖ in a flat group, once the `dual` p has also carried the `unmatched`.

        That sums to zero on each region, so a spanning tree can carry it with no more than half
        of its ℓ1 norm on any edge.
        """
        load = grid.take(labels.totals(self.labels, jnp.abs(unmatched)), self.labels) / 2
        loaded = tuple(jnp.abs(p) + grid.ends(load, axis)[0] for axis, p in enumerate(dual))
        rooms = [
            jnp.where(kinked, self.lam - size, jnp.inf)
            for kinked, size in zip(self._kinked, self.groups.decompose(loaded)[0], strict=True)
        ]
        return jnp.min(_tree.flatten(rooms), initial=jnp.inf)

    def same_as(self, other: AbstractManifold) -> Flag:
        assert isinstance(other, Regions)
        own, others = self.signs, other.signs
        if not self.groups.is_polyhedral(self.point):
            own, others = (tuple(size == 0 for size in m.jumps[0]) for m in (self, other))
        differs = grid.any_edge((a != b) & (self.lam > 0) for a, b in zip(own, others, strict=True))
        if self.bounds is None:
            return ~differs
        return ~differs & jnp.all((self.free & other.free) | (self.point == other.point))

    @property
    def _curvatures(self) -> Edges:
        # Two regions may have come to the same level, where a jump of 0 is the smallest of jumps.
        least, pairs = self.least_jump, zip(self._kinked, self.jumps[0], strict=True)
        return tuple(jnp.where(k, 0, self.lam / jnp.maximum(s, least)) for k, s in pairs)

    @property
    def _of_jumps(self) -> Array:
        """The part of every subgradient that the jumps fix."""
        return grid.adjoint(_tree.scale(self.lam, self.signs))

    @property
    def _kinked(self) -> Edges:
        """The edges of the groups that lie within a region."""
        apart = tuple(_tree.as_real(~flat, self.point) for flat in self.flat)
        return tuple(count == 0 for count in self.groups.dot(apart, apart))

    def _multipliers(self, rest: Array) -> Array:
        """A q on the bounds with the sums of `rest` over their regions.

        It lies halfway between an even share, which is strictly outward, and what the dual
        variables of the last prox leave, which they can surely carry.
        """
        assert self.bounds is not None and self.dual is not None
        inner = tuple(
            jnp.where(k, self.lam * p, 0) for k, p in zip(self._kinked, self.dual, strict=True)
        )
        left = self.bounds.outward(rest - grid.adjoint(inner), self.point) / 2
        return jnp.where(self.free, 0, left + labels.average(self.labels, rest - left))
