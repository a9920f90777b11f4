"""The exact prox of one-dimensional total variation, found from left to right in a CPU kernel.

Wherever a run might end, a jump up there would give it one level, and a jump down a lower one. The
true level lies between the two. The run is extended until those intervals have no point in common,
and then ends where the bound that gave way was set (Condat, 2013).

The entries beyond that end are read again. That costs about one more pass on most signals, but n²
steps on the worst, and the rounding of a level counts once for each entry of its run. So this is
for short signals.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int32

from jaxfb import _tree
from jaxfb._jax import kernel
from jaxfb._jax.entries import read, write
from jaxfb._types import Flag, Scalar
from jaxfb.prox import grid


class _Bound(NamedTuple):
    """The level that a run would have if it ended just before the entry `end`."""

    level: Scalar
    end: Array


class _Run(NamedTuple):
    """A run that reaches up to `end`. Its sum is `total` plus what rounding has `lost`."""

    end: Array
    total: Scalar
    lost: Scalar
    floor: _Bound
    ceiling: _Bound


class _State(NamedTuple):
    """The next run's start, the sign of the jump into it, and the level that it jumps from."""

    start: Array
    sign: Scalar
    level: Scalar
    levels: Array
    firsts: Array


@kernel
def condat(
    z: Float[Array, " n"], threshold: Float[Array, "..."]
) -> tuple[Float[Array, " n"], Int32[Array, " n"]]:
    """The minimiser of ½‖x − z‖² + Σ thresholdᵢ|Dx|ᵢ, and the labels of its runs."""
    threshold = jnp.pad(threshold, 1) if threshold.ndim else threshold

    def add_run(state: _State) -> _State:
        level, end, sign = _next_run(z, threshold, state.start, state.sign)
        rounding = jnp.where(
            _before(threshold, state.start) > 0, 2 * _tree.eps(z) * jnp.abs(level), 0
        )
        is_tie = (state.start > 0) & (state.sign * (level - state.level) < rounding)
        levels = write(state.levels, state.start, level)
        firsts = write(state.firsts, state.start, jnp.where(is_tie, 0, state.start))
        return _State(end, sign, jnp.where(is_tie, state.level, level), levels, firsts)

    def running_maximum(highest: Array, first: Array) -> tuple[Array, Array]:
        highest = jnp.maximum(highest, first)
        return highest, highest

    zero = jnp.zeros_like(z[0])
    start = _State(jnp.int32(0), zero, zero, jnp.zeros_like(z), jnp.zeros(z.size, jnp.int32))
    end = jax.lax.while_loop(lambda state: state.start < z.size, add_run, start)
    _, firsts = jax.lax.scan(running_maximum, start.start, end.firsts)
    return grid.take(end.levels, firsts), firsts


def _next_run(
    z: Array, threshold: Array, start: Array, sign: Scalar
) -> tuple[Scalar, Array, Scalar]:
    """The level and the end of the run that follows a jump of `sign`, and the sign of the next."""
    incoming = sign * _before(threshold, start)

    def moved(bound: _Bound, end: Array, condition: Flag) -> Array:
        # `where` would become a branch, which the processor could not predict.
        return jnp.maximum(bound.end, end * condition.astype(end.dtype))

    def extend(run: _Run) -> _Run:
        # Knuth's two-sum.
        entry, end = read(z, run.end), run.end + 1
        total = run.total + entry
        added = total - run.total
        lost = run.lost + ((run.total - (total - added)) + (entry - added))
        length = (end - start).astype(z.dtype)
        outgoing = _before(threshold, end) * (end < z.size).astype(z.dtype)
        low = (total + (lost - (incoming + outgoing))) / length
        high = (total + (lost - (incoming - outgoing))) / length
        floor = _Bound(
            jnp.maximum(low, run.floor.level), moved(run.floor, end, low >= run.floor.level)
        )
        ceiling = _Bound(
            jnp.minimum(high, run.ceiling.level), moved(run.ceiling, end, high <= run.ceiling.level)
        )
        return _Run(end, total, lost, floor, ceiling)

    def goes_on(run: _Run) -> Flag:
        return (run.floor.level <= run.ceiling.level) & (run.end < z.size)

    zero = jnp.zeros_like(z[0])
    # Even if it is NaN, the first entry belongs to the run.
    bounds = _Bound(zero - jnp.inf, start + 1), _Bound(zero + jnp.inf, start + 1)
    run = jax.lax.while_loop(goes_on, extend, _Run(start, zero, zero, *bounds))
    rises = run.ceiling.end < run.floor.end
    level, end = _tree.where(rises, run.ceiling, run.floor)
    return level, end, jnp.where(rises, zero + 1, zero - 1)


def _before(threshold: Array, entry: Array) -> Scalar:
    """The threshold of the edge that leads to `entry`."""
    return read(threshold, entry) if threshold.ndim else threshold
