"""What the code inside a kernel is written with, in place of indexing and reductions.

XLA copies a whole array at every pass of a loop unless all reads of it are sure to come before the
write. So a value that is needed again after a write is read at the end of the pass before, and
carried over.
"""

import functools
from collections.abc import Callable
from typing import TypedDict, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jaxfb._jax.platforms import on_cpu
from jaxfb._types import Scalar

T = TypeVar("T")

_LANES = 128


class _Indexing(TypedDict):
    mode: str
    wrap_negative_indices: bool


# For `.at[indices]`, where the indices are known to be in range.
IN_BOUNDS = _Indexing(mode="promise_in_bounds", wrap_negative_indices=False)


def read(array: Array, index: ArrayLike, axis: int = 0) -> Array:
    """`array[index]` along `axis`, with an index that is out of range moved to the nearest end."""
    return jax.lax.dynamic_index_in_dim(array, index, axis, False, allow_negative_indices=False)


def write(array: Array, index: ArrayLike, value: ArrayLike) -> Array:
    """`array.at[index].set(value)`, which would be a scatter."""
    return jax.lax.dynamic_update_index_in_dim(array, value, index, 0, allow_negative_indices=False)


def repeat(count: ArrayLike, step: Callable[[Array, T], T], state: T) -> T:
    """`fori_loop` from 0, with a 32-bit index."""
    return jax.lax.fori_loop(jnp.int32(0), jnp.int32(count), step, state)


def total(values: Float[Array, "..."]) -> Scalar:
    """`jnp.sum`, in a form that a kernel can hold."""
    return on_cpu(functools.partial(_fold, jnp.add), jnp.sum, values)


def largest(values: Float[Array, "..."]) -> Scalar:
    """The largest of some non-negative `values`, in a form that a kernel can hold."""
    whole = functools.partial(jnp.max, initial=0)
    return on_cpu(functools.partial(_fold, jnp.maximum), whole, values)


def _fold(combine: Callable[[Array, Array], Array], values: Array) -> Scalar:
    """Combines rows of a few vector registers each, and then the entries of the row left."""
    rows = jnp.pad(values.ravel(), (0, -values.size % _LANES)).reshape(-1, _LANES)
    for _ in range(2):
        start = jnp.zeros(rows.shape[1:], rows.dtype)
        rows, _ = jax.lax.scan(lambda so_far, row: (combine(so_far, row), None), start, rows)
    return rows
