"""A bound on how many members of a batch `vmap` works on at once."""

from collections.abc import Callable
from typing import TypeVar

import equinox as eqx
import jax
from jax.custom_batching import custom_vmap
from jaxtyping import PyTree

from jaxfb._jax.blocks import Block, stack_blocks
from jaxfb._jax.kernels import all_batched, axes_of

T = TypeVar("T")


def in_chunks(width: int, function: Callable[..., T]) -> Callable[..., T]:
    """`function` of arrays, of which all enclosing `vmap`s run about `width` copies at a time.

    It must not close over traced arrays, and cannot be differentiated.
    """
    call = custom_vmap(function)

    @call.def_vmap
    def _(size: int, batched: PyTree, *args: PyTree) -> tuple[T, PyTree]:
        together = jax.vmap(function, axes_of(tuple(batched)))
        turns = -(-size // max(width, 1))

        def in_turn(*args: PyTree) -> T:
            own, shared = eqx.partition(args, tuple(batched))

            def chunk(block: Block) -> T:
                return together(*eqx.combine(jax.tree.map(block.of, own), shared))

            return stack_blocks(chunk, size, size, -(-size // turns))

        whole = in_turn if turns > 1 else together
        return all_batched(in_chunks(width // max(size, 1), whole)(*args))

    return call
