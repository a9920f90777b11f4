"""`Hybrid`'s first phase on a CPU, for a quadratic F and a piecewise quadratic R.

It is the primal active-set method (Lawson and Hanson, 1974; for the Lasso, Osborne, Presnell and
Turlach, 2000). Some features are free, and the rest are held where they are:

1. Free the feature that violates the KKT conditions most.
2. Move towards the minimiser over the free features.
3. If one of them meets a kink or a bound of R on the way, hold it there, and go back to 2.

Each move costs the number of free features times that of all features. Only a feature that leaves
a kink or a bound counts as a step, so a start on the solution's manifold is one Newton step in all.

The Hessian is damped as in Newton's method. So a column that depends on the free ones gives a long
move that leaves Ax as it is, on which it takes the place of one of them.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int32

from jaxfb import _jax, _tree
from jaxfb._jax.entries import LANES, arg_largest, read, repeat, short_max, short_sum, write
from jaxfb._types import Count, Flag, Scalar
from jaxfb.linalg.conjugate_basis import Basis, Coordinates, Row
from jaxfb.linalg.semidefinite import DAMPING, positive
from jaxfb.regularizers.base import Pieces

Vector = Float[Array, " n"]


class Minimum(NamedTuple):
    """Where the steps ended. `is_reached` unless they, or the slots, ran out.

    Attributes:
        decrement, length: ⟨d, ∇²(F + R) d⟩/2 and ‖d‖, for the whole move d.
    """

    x: Vector
    steps: Count
    is_reached: Flag
    decrement: Scalar
    length: Scalar


class _State(NamedTuple):
    """The free features' values and the change in the gradient, which move together.

    Attributes:
        values: x in each slot, and then the change in ∇F for each feature.
        bounds: Where `values` must lie: x on its piece of R, and −∇F in ∂R for a held feature.
        x: The held features, and one spare entry.
        features: The feature in each slot; for an empty one, the spare entry.
        damping: What is added to the Hessian's diagonal, for each slot.
        empty: The empty slots, from position `basis.size` on.
        freed: How often a feature was freed, whether that counted among the `steps` or not.
    """

    basis: Basis
    values: Row
    bounds: Float[Array, "2 width"]
    x: Float[Array, " spare"]
    features: Int32[Array, " slots"]
    damping: Coordinates
    empty: Int32[Array, " slots"]
    freed: Count
    steps: Count


class _Violator(NamedTuple):
    """The held feature to free next, if one `is_found`.

    Attributes:
        excess: How far its gradient has to change.
        is_inside: Whether it lies inside a piece of R, so that freeing it keeps the manifold.
    """

    feature: Count
    is_found: Flag
    excess: Scalar
    is_inside: Flag


class _Move(NamedTuple):
    """`state`, after the `share` of a move at which the first of the `reaches` ended it."""

    state: _State
    coordinates: Coordinates
    reaches: Coordinates
    share: Scalar


def slots_for(features: int, max_rank: int, is_polyhedral: bool) -> int:
    """How many features may be free at once. One more than the rank enters for an exchange."""
    return LANES * -(-(min(features, max_rank + 1) if is_polyhedral else features) // LANES)


def minimise(
    hessian: Float[Array, "n n"],
    gradient: Vector,
    x: Vector,
    pieces: Pieces,
    slots: int,
    max_steps: Count,
) -> Minimum:
    """The minimiser of ⟨gradient, d⟩ + ⟨d, hessian d⟩/2 + R(x + d), as x + d."""
    scratch = jax.ShapeDtypeStruct((slots, slots + len(x) + -len(x) % LANES), x.dtype)
    return _jax.kernel_with_scratch(_minimise, scratch)(
        hessian, positive(jnp.diagonal(hessian)), gradient, x, pieces, max_steps
    )


@jax.jit
def _minimise(
    rows: Array,
    hessian: Array,
    diagonal: Vector,
    gradient: Vector,
    x: Vector,
    pieces: Pieces,
    max_steps: Count,
) -> tuple[Array, Minimum]:
    n, slots, eps = len(x), len(rows), _tree.eps(x)
    padding, unbounded = rows.shape[1] - slots - n, _tree.as_real(np.array([-np.inf, np.inf]), x)
    x, gradient = _made_feasible(hessian, gradient, x, pieces)
    gradient, diagonal = gradient + pieces.ridge * x, diagonal + pieces.ridge

    def pieces_at(j: Count) -> Pieces:
        return jax.tree.map(lambda v: read(v, j) if v.ndim else v, pieces)

    def violations(values: Array, bounds: Array) -> Array:
        """Positive where `values` are out of `bounds`."""
        return jnp.where(values < bounds[0], bounds[0] - values, values - bounds[1])

    # Violations count in units of the largest at the start, and of the norm of their column.
    bounds = _gradient_bounds(pieces, x, gradient)
    weights = jax.lax.rsqrt(diagonal)
    largest = short_max(weights * violations(0 * x, bounds))
    # Features that are inside a piece of R go first: they are most likely to be free in the end.
    priority = jnp.pad(jnp.where(bounds[0] == bounds[1], 1 / eps, 1).astype(x.dtype), (0, padding))
    weights = jnp.pad(weights / jnp.where(largest > 0, largest, 1), (0, padding))

    # The damping itself leaves a violation of about half of this.
    noise = 2 * DAMPING * eps

    def worst_violator(state: _State) -> tuple[_State, _Violator]:
        scores = weights * violations(state.values[slots:], state.bounds[:, slots:])
        j, is_found = arg_largest(jnp.where(scores > noise, priority * scores, 0))
        change, (least, most) = read(state.values, slots + j), read(state.bounds, slots + j, axis=1)
        return state, _Violator(j, is_found, jnp.clip(change, least, most) - change, least == most)

    def move(state: _State, direction: Row, coordinates: Coordinates) -> _Move:
        rates, (lower, upper) = direction[:slots], state.bounds[:, :slots]
        room = jnp.where(rates > 0, upper, lower) - state.values[:slots]
        reaches = jnp.where(rates == 0, 1, room / rates)
        share = jnp.clip(-short_max(-reaches), 0, 1)
        state = state._replace(values=state.values + share * direction)
        return _Move(state, coordinates, reaches, share)

    def hold(last: _Move) -> _Move:
        state, slot = last.state, arg_largest(last.reaches <= last.share)[0]
        j, value = read(state.features, slot), read(state.values, slot)
        lower, upper = read(state.bounds, slot, axis=1)
        edge = jnp.where(value - lower < upper - value, lower, upper)
        basis, coordinates = state.basis.remove(slot, (1 - last.share) * last.coordinates)
        piece = pieces_at(j)
        # `values` leaves out what the ridge adds to a feature's own gradient.
        own = read(gradient, j) + piece.ridge * (edge - read(x, j))
        state = state._replace(
            basis=basis,
            bounds=write(state.bounds, slots + j, _gradient_bounds(piece, edge, own), axis=1),
            x=write(state.x, j, edge),
            features=write(state.features, slot, jnp.int32(n)),
            empty=write(state.empty, basis.size, slot),
        )
        return move(state, basis.combine(coordinates), coordinates)

    def free(last: tuple[_State, _Violator]) -> tuple[_State, _Violator]:
        state, (j, _, excess, is_inside) = last
        slot, value, piece = read(state.empty, state.basis.size), read(state.x, j), pieces_at(j)
        own = DAMPING * eps * read(diagonal, j)
        damping, column = write(state.damping, slot, own), read(hessian, j)
        basis, row, scale = state.basis.add(slot, j, column, piece.ridge + own, damping)
        is_new = jnp.arange(slots, dtype=jnp.int32) == state.basis.size
        bounds = write(state.bounds, slots + j, unbounded, axis=1)
        state = state._replace(
            basis=basis,
            values=write(state.values, slot, value),
            bounds=write(bounds, slot, _piece_towards(piece, value, excess), axis=1),
            features=write(state.features, slot, j),
            damping=damping,
            freed=state.freed + 1,
            steps=jnp.where(is_inside, state.steps, state.steps + 1),
        )
        first = move(state, excess * scale * row, jnp.where(is_new, excess * scale, 0))
        return worst_violator(jax.lax.while_loop(lambda m: m.share < 1, hold, first).state)

    def goes_on(last: tuple[_State, _Violator]) -> Flag:
        state, violator = last
        # A kink that is lost in rounding counts no step, and could be left again and again.
        has_budget = jnp.maximum(state.steps, state.freed - n) < max_steps
        return violator.is_found & (state.basis.size < slots) & has_budget

    start = _State(
        basis=Basis(rows, jnp.int32(0)),
        values=jnp.zeros_like(rows[0]),
        bounds=jnp.pad(bounds, [(0, 0), (slots, padding)]),
        x=jnp.pad(x, (0, 1)),
        features=jnp.full(slots, n, jnp.int32),
        damping=jnp.zeros(slots, x.dtype),
        empty=jnp.arange(slots, dtype=jnp.int32),
        freed=jnp.int32(0),
        steps=jnp.int32(0),
    )
    end, violator = jax.lax.while_loop(goes_on, free, worst_violator(start))

    free_values = jnp.clip(end.values[:slots], *end.bounds[:, :slots])
    found = repeat(slots, lambda i, x: write(x, read(end.features, i), read(free_values, i)), end.x)
    whole = found[:n] - x
    change = end.values[slots : slots + n] + pieces.ridge * whole
    peak = short_max(jnp.abs(whole))
    length = peak * jnp.sqrt(short_sum((whole / jnp.where(peak > 0, peak, 1)) ** 2))
    sizes = short_sum(whole * change) / 2, length
    return end.basis.rows, Minimum(found[:n], end.steps, ~violator.is_found, *sizes)


def _made_feasible(
    hessian: Array, gradient: Vector, x: Vector, pieces: Pieces
) -> tuple[Vector, Vector]:
    """The nearest point at which R is finite, and the gradient there."""
    feasible = jnp.where(jnp.isinf(pieces.weight), 0, jnp.clip(x, pieces.lower, pieces.upper))
    move = feasible - x
    count = jnp.where(short_sum(jnp.abs(move)) > 0, len(x), 0)
    return feasible, repeat(count, lambda j, g: g + read(move, j) * read(hessian, j), gradient)


def _gradient_bounds(pieces: Pieces, x: Array, gradient: Array) -> Float[Array, "2 ..."]:
    """The least and the most that can be added to `gradient` while its negative is in ∂R(x)."""
    right = jnp.where(x >= pieces.upper, jnp.inf, jnp.where(x < 0, -pieces.weight, pieces.weight))
    left = jnp.where(x <= pieces.lower, -jnp.inf, jnp.where(x > 0, pieces.weight, -pieces.weight))
    return jnp.stack([-right - gradient, -left - gradient])


def _piece_towards(pieces: Pieces, x: Scalar, direction: Scalar) -> Float[Array, "2"]:
    """The ends of the interval on which R is smooth, from `x` in a `direction`."""
    side = jnp.where(pieces.weight > 0, jnp.where(x == 0, direction, x), 0)
    lower = jnp.where(side > 0, jnp.maximum(pieces.lower, 0), pieces.lower)
    return jnp.stack([lower, jnp.where(side < 0, jnp.minimum(pieces.upper, 0), pieces.upper)])
