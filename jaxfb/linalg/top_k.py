"""Choosing entries of a long vector without sorting it."""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int32

from jaxfb._jax import kernel, on_cpu
from jaxfb._jax.entries import read, repeat, write

# The leading bits of a float32 name its bucket: its exponent, and eight digits.
_DROPPED_BITS, _BUCKETS = 15, 2**12
_TOP_BITS = int(np.float32(4).view(np.int32))


def top_k(scores: Float[Array, " n"], size: int) -> Int32[Array, " size"]:
    """The positions of the `size` highest of some scores in [0, 4), from the highest down.

    Scores may come in either order if they are within 0.4% of each other, or both below 1e-4.
    """
    # XLA's top_k is ten times faster in single precision.
    scores = scores.astype(jnp.float32)
    return on_cpu(lambda s: _counting_sort(s)[:size], lambda s: lax.top_k(s, size)[1], scores)


def flagged_first(flags: Bool[Array, " n"]) -> Int32[Array, " n"]:
    """Every position once, starting with the flagged ones, in order."""
    return on_cpu(_partition, lambda f: jnp.argsort(~f).astype(jnp.int32), flags)


@kernel
def _partition(flags: Bool[Array, " n"]) -> Int32[Array, " n"]:
    def place(i: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        (order, count), flag = state, read(flags, i)
        order = write(order, jnp.where(flag, count, len(flags) - 1 - i + count), i)
        return order, count + flag.astype(jnp.int32)

    return repeat(len(flags), place, (jnp.zeros(len(flags), jnp.int32), jnp.int32(0)))[0]


@kernel
def _counting_sort(scores: Float[Array, " n"]) -> Int32[Array, " n"]:
    below_top = _TOP_BITS - lax.bitcast_convert_type(jnp.abs(scores), jnp.int32)
    buckets = jnp.clip(below_top >> _DROPPED_BITS, 0, _BUCKETS - 1)

    def count(i: Array, counts: Array) -> Array:
        return write(counts, read(buckets, i), read(counts, read(buckets, i)) + 1)

    counts = repeat(len(scores), count, jnp.zeros(_BUCKETS, jnp.int32))
    _, starts = lax.scan(lambda total, more: (total + more, total), jnp.int32(0), counts)

    def place(i: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        order, starts, position = state
        starts = write(starts, read(buckets, i), position + 1)
        return write(order, position, i), starts, read(starts, read(buckets, i + 1))

    start = jnp.zeros_like(buckets), starts, read(starts, buckets[0])
    return repeat(len(scores), place, start)[0]
