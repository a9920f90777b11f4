"""Work on an array of static `capacity`, of which only the first `count` rows are in use.

A CPU loops over blocks of rows, so that its cost follows `count`. An accelerator takes all rows as
one block. Either way, what the result holds past `count` is unspecified.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from jaxfb._jax.control_flow import batch_max
from jaxfb._jax.platforms import on_cpu
from jaxfb._types import Count

T = TypeVar("T")

# Enough rows to outweigh a pass of the loop, and few enough to stay in the first cache.
BLOCK = 16


class Block(NamedTuple):
    """The rows from `start` up to `start + size`."""

    start: Count | int
    size: int

    def of(self, array: Array) -> Array:
        return jax.lax.dynamic_slice_in_dim(
            array, self.start, self.size, allow_negative_indices=False
        )

    def into(self, array: Array, rows: Array) -> Array:
        return jax.lax.dynamic_update_slice_in_dim(
            array, rows, self.start, 0, allow_negative_indices=False
        )


def for_blocks(count: Count | int, size: int, update: Callable[[Block, T], T], state: T) -> T:
    """A CPU's loop. A last block that would overhang slides back, and repeats some rows."""
    end = batch_max(jnp.int32(count))

    def step(carried: tuple[Count, T]) -> tuple[Count, T]:
        start, state = carried
        return start + size, update(Block(start, size), state)

    return jax.lax.while_loop(lambda carried: carried[0] < end, step, (jnp.int32(0), state))[1]


def map_blocks(rows: Callable[[Block], PyTree], count: Count, capacity: int) -> PyTree:
    """`rows(block)` for all blocks, one below the other."""
    whole = jax.jit(lambda: rows(Block(0, capacity)))
    if capacity <= 2 * BLOCK:
        return whole()
    return on_cpu(lambda: stack_blocks(rows, count, capacity, BLOCK), whole)


def stack_blocks(
    rows: Callable[[Block], PyTree], count: Count | int, capacity: int, size: int
) -> PyTree:
    """`map_blocks` as a loop, over blocks of the given `size`."""
    rows_from = jax.jit(lambda start: rows(Block(start, size)))

    def fill(block: Block, arrays: PyTree) -> PyTree:
        return jax.tree.map(block.into, arrays, rows_from(block.start))

    shapes = rows_from.eval_shape(jnp.int32(0))
    blank = jax.tree.map(lambda v: jnp.zeros((capacity, *v.shape[1:]), v.dtype), shapes)
    return for_blocks(count, size, fill, blank)
