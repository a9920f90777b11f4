"""Control flow that stays lazy under `vmap`.

`vmap` turns a `cond` or `switch` on a batched value into running every branch. The versions here
decide once for the whole batch, so a branch that no member needs is never run.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_batching import custom_vmap
from jaxtyping import Array, Integer, PyTree

from jaxfb import _tree
from jaxfb._tree import Flag

T = TypeVar("T")


@custom_vmap
def batch_max(value: Integer[Array, ""]) -> Integer[Array, ""]:
    """`value` itself, or its maximum over all members under `vmap`."""
    return value


@batch_max.def_vmap
def _batch_max_rule(_size: int, _batched: Any, values: Array) -> tuple[Array, bool]:
    return batch_max(jnp.max(values, initial=0)), False


def batch_any(flag: Flag) -> Flag:
    """`flag` itself, or whether it holds for any member under `vmap`."""
    return batch_max(flag.astype(jnp.int32)) > 0


def when(condition: Flag, update: Callable[[T], T], value: T) -> T:
    """`update(value)` if `condition` holds, else `value`."""
    return jax.lax.cond(
        batch_any(condition),
        lambda: _tree.where(condition, update(value), value),
        lambda: value,
    )


def batched_shapes(function: Callable[..., PyTree], in_axes: Any, *args: Any) -> PyTree:
    """The output shapes of `vmap(function, in_axes)(*args)`, with `None` where members agree."""
    found: list[bool] = []

    @custom_vmap
    def probe(tree: PyTree) -> PyTree:
        return tree

    @probe.def_vmap
    def _(_size: int, batched: Any, tree: PyTree) -> tuple[PyTree, Any]:
        found.extend(jax.tree.leaves(batched))
        return tree, batched[0]

    shapes = jax.eval_shape(jax.vmap(lambda *a: probe(function(*a)), in_axes), *args)
    differs = iter(found)
    return jax.tree.map(lambda shape: shape if next(differs, False) else None, shapes)


def round_up(size: int, bits: int) -> int:
    """The next number with only `bits` leading binary digits. Near sizes then share a program."""
    return size + -size % (1 << max(size.bit_length() - bits, 0))


def rung_for(needed: Integer[Array, ""], sizes: Sequence[Any]) -> Integer[Array, ""]:
    """The index of the first of the rising `sizes` that is at least `needed`, else of the last."""
    return batch_max(jnp.sum(needed > np.asarray(sizes[:-1], needed.dtype), dtype=jnp.int32))


def smallest_fit(needed: Integer[Array, ""], sizes: Sequence[Any], run: Callable[[Any], T]) -> T:
    """`run(size)` for the size that `rung_for` picks.

    Shapes are static in JAX. A short ladder of them lets the cost follow a size found at run time.
    """
    return jax.lax.switch(rung_for(needed, sizes), [functools.partial(run, size) for size in sizes])
