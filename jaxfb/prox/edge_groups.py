"""The groups of differences whose Euclidean norms total variation adds up."""

import functools
import operator

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxfb import _tree
from jaxfb._jax.entries import largest
from jaxfb._types import AnyArray
from jaxfb.prox import grid
from jaxfb.prox.arrow_hurwicz import Analysis
from jaxfb.prox.grid import Edges


class EdgeGroups(eqx.Module):
    """Each edge alone; or, if `isotropic`, all that lead forward from one entry.

    A value of a group is held on every one of its edges.
    """

    isotropic: bool = eqx.field(static=True, default=False)

    def is_polyhedral(self, like: AnyArray) -> bool:
        """Whether each group is one real number."""
        return not (_tree.is_complex(like) or (self.isotropic and like.ndim > 1))

    def dot(self, u: Edges, v: Edges) -> Edges:
        """The real inner product within each group."""
        products = tuple(map(_tree.real_product, u, v))
        if not self.isotropic:
            return products
        after = (grid.sides(edges, axis)[1] for axis, edges in enumerate(products))
        totals = functools.reduce(operator.add, after)
        return tuple(grid.ends(totals, axis)[0] for axis in range(totals.ndim))

    def sizes(self, p: Edges) -> Edges:
        """The norm of each group, for values whose squares are in range."""
        if self.is_polyhedral(p[0]):
            return jax.tree.map(jnp.abs, p)
        return jax.tree.map(jnp.sqrt, self.dot(p, p))

    def decompose(self, d: Edges) -> tuple[Edges, Edges]:
        """The norm and the direction of each group. At 0 both are 0, with all their derivatives."""
        if self.is_polyhedral(d[0]):
            signs = jax.tree.map(jnp.sign, d)
            return jax.tree.map(operator.mul, signs, d), signs
        parts = (jnp.abs(edges.real) + jnp.abs(edges.imag) for edges in jax.lax.stop_gradient(d))
        peak = functools.reduce(jnp.maximum, map(largest, parts))
        unit = jnp.where(peak > jnp.finfo(peak.dtype).tiny, peak, 1)
        d = _tree.scale(1 / unit, d)
        squares = self.dot(d, d)
        inverses = tuple(
            jnp.where(s == 0, 0, 1 / jnp.sqrt(jnp.where(s == 0, 1, s))) for s in squares
        )
        sizes = tuple(unit * (s * inverse) for s, inverse in zip(squares, inverses, strict=True))
        return sizes, tuple(map(_tree.scale, inverses, d))

    def is_inside(self, p: Edges) -> Edges:
        """Which groups are inside the unit ball, and not projected on its edge."""
        slack = 0 if self.is_polyhedral(p[0]) else 8 * _tree.eps(p)
        return tuple(size < 1 - slack for size in self.sizes(p))

    def widened(self, p: Edges, like: Array) -> Edges:
        """`p` in the precision of `like`, with the same groups on the edge of the unit ball."""
        wide = tuple(edges.astype(like.dtype) for edges in p)
        if self.is_polyhedral(like) or like.dtype == p[0].dtype:
            return wide
        directions = map(_tree.scale, map(_tree.reciprocal, self.sizes(wide)), wide)
        return tuple(map(jnp.where, self.is_inside(p), wide, directions))

    def analysis(self, like: Array) -> Analysis:
        D = grid.analysis(like)
        return D if self.is_polyhedral(like) else D._replace(sizes=self.sizes)
