"""The prox of Σ tᵢ|Dx|ᵢ for any D, by an active-set method on its dual.

The prox is z − Dᵀp, for a p that minimises ‖z − Dᵀp‖ over |p| ≤ t. Each round solves for the
entries of p that are off their bounds, which is a projection on the null space of their rows, so
the conditioning of D does not slow it. If that p is out of bounds, it goes as far as pays and holds
the entries that it stopped. If not, it lets go of those that push the wrong way. The objective
falls between any two such solutions, so no set of rows comes back.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxfb import _tree
from jaxfb._types import Flag, Scalar
from jaxfb.prox import arrow_hurwicz
from jaxfb.prox.null_spaces.base import AbstractNullSpace, rounding

_OPENING_STEPS = 100
_STEP_LENGTHS = 12
_MAX_IDLE_ROUNDS = 30


class _State(NamedTuple):
    dual: Array
    free: Array
    null_space: AbstractNullSpace
    point: Array
    lowest: Scalar
    idle: Array
    rounds: Array
    finished: Flag


def dual_active_set(
    z: Float[Array, " n"],
    bounds: Float[Array, " m"],
    null_space: AbstractNullSpace,
    dual: Float[Array, " m"],
    tol: Scalar | None,
) -> tuple[Float[Array, " n"], AbstractNullSpace, Float[Array, " m"]]:
    """The prox to within `tol`, the null space of the rows that are off their bounds, and the dual.

    Both the `dual` to start from and the one returned are in units of the `bounds`.
    """
    # In these units z and D are of size 1, so that no square overflows.
    D, unit, eps = null_space.analysis, _tree.unit(z), _tree.eps(z)
    z, tol = z / unit, _tree.as_real(0 if tol is None else tol, z) / unit
    bounds = bounds / unit * null_space.norm

    def solve_free(state: _State) -> _State:
        p, free, null_space = state.dual, state.free, state.null_space.choose(state.free)
        held, x = jnp.where(free, 0, p), z - D.adjoint(p)
        # The point does not depend on the free entries, so it need not lose digits to them.
        shifted = z - D.adjoint(held)
        (point, _), (_, move) = jax.vmap(null_space.split)(jnp.stack([shifted, x]))
        move = move * null_space.norm
        feasible = jnp.all(jnp.abs(p + move) <= bounds)
        clipped = arrow_hurwicz.clip(p + move, bounds)

        against = -jnp.sign(held) * D.apply(point)
        wrong = against > rounding(jnp.ones_like(unit), shifted)
        # Twice the duality gap, which bounds the squared distance from the prox.
        mismatch = point - (z - D.adjoint(clipped))
        error = _tree.dot(mismatch, mismatch) + 4 * jnp.sum(jnp.where(wrong, bounds * against, 0))
        noise = 2 * eps * (_tree.norm(z) + _tree.norm(held))
        finished = (feasible & ~jnp.any(wrong)) | ~(error > jnp.maximum(tol, noise) ** 2)

        # Rounding can make it cycle, and a D too ill-conditioned for the precision can defeat it.
        idle = jnp.where(_tree.norm(x) < state.lowest, 0, state.idle + 1)
        finished |= (idle > _MAX_IDLE_ROUNDS) | (state.rounds > 100 + 10 * bounds.size)
        finished |= ~null_space.contains(point)

        stepped, stopped = _step_within_bounds(D, x, p, move, bounds)
        return _State(
            dual=jnp.where(feasible | finished, clipped, stepped),
            free=jnp.where(feasible, free | wrong, free & ~stopped),
            null_space=null_space,
            point=point,
            lowest=jnp.minimum(_tree.norm(x), state.lowest),
            idle=idle,
            rounds=state.rounds + 1,
            finished=finished,
        )

    p = _opening(D, z, bounds * dual, bounds)
    zero, infinity = jnp.int32(0), _tree.as_real(jnp.inf, z)
    start = _State(p, jnp.abs(p) < bounds, null_space, z, infinity, zero, zero, jnp.array(False))
    end = jax.lax.while_loop(lambda state: ~state.finished, solve_free, start)
    return unit * end.point, end.null_space, jnp.where(bounds > 0, end.dual / bounds, 0)


def _opening(D: arrow_hurwicz.Analysis, z: Array, guess: Array, bounds: Array) -> Array:
    """A better start than `guess`: first-order steps settle many easy entries at once."""
    guess = jnp.where(_tree.norm(z - D.adjoint(guess)) <= _tree.norm(z), guess, 0)
    return arrow_hurwicz.relax(D, z, guess, bounds, _OPENING_STEPS)


def _step_within_bounds(
    D: arrow_hurwicz.Analysis, x: Array, p: Array, move: Array, bounds: Array
) -> tuple[Array, Array]:
    """The best of a few points clip(p + t · move), and which of its entries met their bounds."""
    limits = jnp.where(move == 0, jnp.inf, (bounds - jnp.sign(move) * p) / jnp.abs(move))
    # The shortest goes to the first bound, which always descends.
    halvings = jnp.arange(_STEP_LENGTHS, dtype=x.dtype)
    lengths = jnp.maximum(jnp.append(0.5**halvings, jnp.zeros_like(x[0])), jnp.min(limits))

    def arrive(length: Array) -> Array:
        return jnp.where(limits <= length, jnp.sign(move) * bounds, p + length * move)

    def change(length: Array) -> Scalar:
        shift = D.adjoint(arrive(length) - p)
        return _tree.dot(shift, shift / 2 - x)

    length = lengths[jnp.argmin(jax.vmap(change)(lengths))]
    return arrive(length), limits <= length
