"""The exact prox of one-dimensional total variation, by a primal–dual active-set iteration.

The signs of the jumps determine the prox: each run between two jumps sits at its mean, pulled by
the jumps at its ends. Each round corrects a guess of the signs, at every edge at once. From the
jumps of a nearby problem it takes one or two rounds, and from none about log₂ n.

That can cycle, or close a long staircase one stair at a time. So a guess that has not settled is
dropped for a cold start, and that in turn for a rule that cannot fail: open only the most strained
edge of each run. There the running sum of the prox, a string pulled taut through a tube around
that of z, is sure to touch the tube. No jump has to close again, and n rounds always suffice.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, Int32

from jaxfb import _jax, _tree
from jaxfb._jax import on_cpu
from jaxfb._types import Flag
from jaxfb.prox import grid, labels
from jaxfb.prox.condat import condat

# On a smooth signal that is any longer, `condat` reads its entries too many times.
_MAX_SHORT = 512
_COLD_ROUND = 16
_SAFE_ROUND = 80
# What nearly every warm start needs at most.
_USUAL_ROUNDS = 6


class _Runs(NamedTuple):
    """For each entry, the part of its run from one end up to the entry itself.

    `end_dual` is the dual variable of the jump at that end: its sign times its threshold.
    """

    mean: Array
    length: Array
    end_dual: Array


class _State(NamedTuple):
    signs: Array
    levels: Array
    first: Array
    round: Array
    settled: Flag


def primal_dual_active_set(
    z: Float[Array, " n"], threshold: Float[Array, "..."], guess: Float[Array, " edges"] | None
) -> tuple[Float[Array, " n"], Int32[Array, " n"]]:
    """The minimiser of ½‖x − z‖² + Σ thresholdᵢ|Dx|ᵢ, and the labels of its runs.

    `threshold` is a scalar or one per edge, and `guess` holds the signs of the jumps to start from.
    """
    # An infinite threshold would give ∞ · 0, and a finite one this large flattens z just the same.
    threshold = jnp.minimum(threshold, jnp.finfo(z.dtype).max / 8)
    in_rounds = functools.partial(_in_rounds, guess=guess)
    if z.size > _MAX_SHORT:
        return in_rounds(z, threshold)
    return on_cpu(condat, in_rounds, z, threshold)


def _in_rounds(z: Array, threshold: Array, guess: Array | None) -> tuple[Array, Array]:
    index = labels.indices(z)

    def correct(state: _State) -> _State:
        restart = (state.round == _COLD_ROUND) | (state.round == _SAFE_ROUND)
        signs = jnp.where(restart, 0, state.signs)
        left, right = (_runs(z, signs, threshold, reverse) for reverse in (False, True))
        first = index + 1 - left.length
        corrected = _corrected(signs, left, right, threshold, first, state.round)
        # A level is right at the first entry of its run.
        levels = right.mean + (right.end_dual - left.end_dual) / right.length.astype(z.dtype)
        return _State(corrected, levels, first, state.round + 1, jnp.all(corrected == signs))

    start = _State(
        signs=jnp.zeros(z.size - 1, jnp.int8) if guess is None else guess.astype(jnp.int8),
        levels=z,
        first=index,
        round=jnp.int32(_COLD_ROUND if guess is None else 0),
        settled=jnp.array(False),
    )
    end = _jax.while_loop(lambda state: ~state.settled, correct, start, chunk=_USUAL_ROUNDS)
    return grid.take(end.levels, end.first), end.first


def _runs(z: Array, signs: Array, threshold: Array, reverse: bool) -> _Runs:
    total, count = grid.running_sums(z, signs == 0, reverse)
    end = labels.indices(z) + (count if reverse else 1 - count)
    duals = jnp.pad(signs.astype(z.dtype) * threshold, 1)
    return _Runs(total / count.astype(z.dtype), count, grid.take(duals, end))


def _corrected(
    signs: Array, left: _Runs, right: _Runs, threshold: Array, first: Array, round_: Array
) -> Array:
    """The next guess: jumps that have closed are dropped, and strained edges are opened."""
    dtype = threshold.dtype
    before = _Runs(*(part[:-1].astype(dtype) for part in left))
    after = _Runs(*(part[1:].astype(dtype) for part in right))
    rise = after.mean - before.mean
    direction = jnp.sign(rise + (before.end_dual / before.length + after.end_dual / after.length))

    # The height of the jump at each edge, were it open and all other edges as they are. In this
    # form the threshold drops out of a staircase exactly, however large it is.
    shift = sum((threshold - direction * side.end_dual) / side.length for side in (before, after))
    height = direction * rise - shift
    rounding = _tree.eps(height) * (jnp.abs(before.mean) + jnp.abs(after.mean))

    # By how much the dual variable of a flat edge exceeds its bound.
    strained = (signs == 0) & (height > 2 * rounding)
    strain = jnp.where(strained, height / (1 / before.length + 1 / after.length), 0)
    # Opening only the peaks keeps a ramp from turning into a staircase that is far too long.
    signed = jnp.pad(direction * strain, 1)
    opens = strained & (strain >= direction * signed[:-2]) & (strain >= direction * signed[2:])

    def only_largest(opens: Array) -> Array:
        largest = jnp.zeros(first.size, dtype).at[first[:-1]].max(strain)
        return opens & (strain == grid.take(largest, first[:-1]))

    safe = round_ >= _SAFE_ROUND
    opens = _jax.select(safe, only_largest, opens)
    # In a zigzag two sets of jumps can take turns for ever, unless some rounds close none.
    patient = safe | ((round_ % 3 == 2) & jnp.any(opens))
    direction = direction.astype(signs.dtype)
    stays = patient | ((direction == signs) & (height > rounding))
    return jnp.where(opens, direction, jnp.where(stays, signs, 0))
