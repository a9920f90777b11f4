"""Connected regions of an array and their means, entry by entry, for a CPU."""

import functools
import math
import operator

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Inexact, Int32

from jaxfb._jax import kernel
from jaxfb._jax.entries import read, repeat, write
from jaxfb.prox import grid
from jaxfb.prox.grid import Edges


@kernel
def components(joined: Edges) -> Int32[Array, "*x"]:
    """For each entry, the least flat index that the `joined` edges connect it to.

    Each entry first points to one earlier neighbour. Few of the edges left over join two trees of
    that forest: most only close a square, and are passed over.
    """
    back = [grid.sides(edges, axis)[0] for axis, edges in enumerate(joined)]
    shape, size = back[0].shape, back[0].size
    strides = [math.prod(shape[axis + 1 :]) for axis in range(len(shape))]
    parents = index = jnp.arange(size, dtype=jnp.int32)
    for edges, stride in reversed(list(zip(back, strides, strict=True))):
        parents = jnp.where(edges.ravel(), index - stride, parents)
    for axis in range(1, len(shape)):
        parents = _unite_along(parents, _left_over(back, axis).ravel(), strides[axis])
    # Parents come first, so they already point to their roots.
    return repeat(size, lambda i, p: write(p, i, read(p, read(p, i))), parents).reshape(shape)


def _left_over(back: list[Array], axis: int) -> Bool[Array, "*x"]:
    """The edges `back` along `axis` that neither the forest nor a square with earlier axes has."""

    def behind(flags: Array, axis: int) -> Array:
        return grid.sides(grid.ends(flags, axis)[0], axis)[0]

    squares = (back[a] & behind(back[a], axis) & behind(back[axis], a) for a in range(axis))
    has_parent = functools.reduce(operator.or_, back[:axis])
    return back[axis] & has_parent & ~functools.reduce(operator.or_, squares)


def _unite_along(parents: Array, edges: Bool[Array, " n"], stride: int) -> Array:
    """Rem's algorithm: two paths are spliced into one as they are climbed, the later one first."""

    def climb(state: tuple[Array, ...]) -> tuple[Array, ...]:
        parents, later, earlier, above = state
        parents = write(parents, later, jnp.minimum(above, earlier))
        reached = jnp.where(above == later, earlier, above)
        later = jnp.maximum(reached, earlier)
        return parents, later, jnp.minimum(reached, earlier), read(parents, later)

    def unite(i: Array, parents: Array) -> Array:
        start = parents, i, jnp.where(read(edges, i), i - stride, i), read(parents, i)
        return jax.lax.while_loop(lambda state: state[1] != state[2], climb, start)[0]

    return repeat(parents.size, unite, parents)


@kernel
def levelled(labels: Int32[Array, "*x"], values: Inexact[Array, "*x"]) -> Inexact[Array, "*x"]:
    """`values` with each region at its mean, summed as departures from its first entry."""
    owners, flat = labels.ravel(), values.ravel()

    def add(i: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        (sums, sizes), owner = state, read(owners, i)
        sums = write(sums, owner, read(sums, owner) + (read(flat, i) - read(flat, owner)))
        return sums, write(sizes, owner, read(sizes, owner) + 1)

    sums, sizes = repeat(flat.size, add, (jnp.zeros_like(flat), jnp.zeros_like(owners)))
    return grid.take(flat + sums / sizes.astype(flat.dtype), labels)
