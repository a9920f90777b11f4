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
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxfb._jax.platforms import on_cpu
from jaxfb._types import Count, Flag, Scalar

T = TypeVar("T")

# A sum or a maximum works on this many entries at once: of a short vector, and of a long one.
LANES, _LONG_LANES = 16, 128


class _Indexing(TypedDict):
    mode: str
    wrap_negative_indices: bool


# For `.at[indices]`, where the indices are known to be in range.
IN_BOUNDS = _Indexing(mode="promise_in_bounds", wrap_negative_indices=False)


def read(array: Array, index: ArrayLike, axis: int = 0) -> Array:
    """`array[index]` along `axis`, with an index that is out of range moved to the nearest end."""
    return jax.lax.dynamic_index_in_dim(array, index, axis, False, allow_negative_indices=False)


def write(array: Array, index: ArrayLike, value: ArrayLike, axis: int = 0) -> Array:
    """`array.at[index].set(value)` along `axis`, which would be a scatter."""
    return jax.lax.dynamic_update_index_in_dim(
        array, value, index, axis, allow_negative_indices=False
    )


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


def short_max(values: Float[Array, " n"]) -> Scalar:
    """The largest entry of a vector of a few hundred, in a form that a kernel can hold."""
    return _by_lanes(jnp.max, values, -np.inf)


def short_sum(values: Float[Array, " n"]) -> Scalar:
    return _by_lanes(jnp.sum, values, 0)


def arg_largest(values: Array) -> tuple[Count, Flag]:
    """For a short vector of non-negative `values`: where about the largest is, and if it is not 0.

    One reduction finds both, with the position in place of the last bits of a float32.
    """
    mask = np.int32(2 ** (len(values) - 1).bit_length() - 1)
    bits = jax.lax.bitcast_convert_type(values.astype(jnp.float32), jnp.int32)
    best = _by_lanes(jnp.max, (bits | mask) - jnp.arange(len(values), dtype=jnp.int32), 0)
    return ~best & mask, best > mask


def _by_lanes(reduce: Callable[..., Array], values: Array, neutral: float) -> Array:
    """Reduces down the columns first, which XLA does in vector registers."""
    rows = jnp.pad(values, (0, -len(values) % LANES), constant_values=neutral).reshape(-1, LANES)
    return reduce(jax.lax.optimization_barrier(reduce(rows, axis=0)))


def _fold(combine: Callable[[Array, Array], Array], values: Array) -> Scalar:
    """Combines rows of a few vector registers each, and then the entries of the row left."""
    rows = jnp.pad(values.ravel(), (0, -values.size % _LONG_LANES)).reshape(-1, _LONG_LANES)
    for _ in range(2):
        start = jnp.zeros(rows.shape[1:], rows.dtype)
        rows, _ = jax.lax.scan(lambda so_far, row: (combine(so_far, row), None), start, rows)
    return rows
