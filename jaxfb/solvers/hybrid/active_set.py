"""Minimises a quadratic plus a piecewise quadratic R, in one kernel of a CPU.

It is the primal active-set method (Lawson and Hanson, 1974; for the Lasso, Osborne, Presnell and
Turlach, 2000). Some features are free, and the rest are held where they are:

1. Free the feature that violates the KKT conditions most.
2. Move towards the minimiser over the free features.
3. If one of them meets a kink or a bound of R on the way, hold it there, and go back to 2.

Each move costs the number of free features times that of all features. Only a feature that leaves
a kink or a bound counts as a step, so a start on the solution's manifold is one Newton step in all.

Along a path only the weights change, so each solve resumes from the last one's factorisation.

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
from jaxfb.linalg.conjugate_basis import Coordinates
from jaxfb.linalg.semidefinite import DAMPING, positive
from jaxfb.regularizers.base import Pieces
from jaxfb.solvers.hybrid import free_set
from jaxfb.solvers.hybrid.free_set import Factorisation, Move, State

Vector = Float[Array, " n"]

_UNBOUNDED = np.array([-np.inf, np.inf])


class Minimum(NamedTuple):
    """Where the steps ended, and the inverse of the Hessian on the free features there.

    Attributes:
        root: Its rows p give that inverse as Σ ppᵀ, with an entry for each slot.
        features: The feature in each slot; for an empty one, the number of all features.
        factorisation: The one at x, if one was given.
    """

    x: Vector
    steps: Count
    root: Float[Array, "slots slots"]
    features: Int32[Array, " slots"]
    factorisation: Factorisation | None = None

    def inverse(self, r: Vector) -> Vector:
        by_slot = r.at[self.features].get(mode="fill", fill_value=0)
        found = _jax.matmul(_jax.matmul(self.root, by_slot), self.root)
        return jnp.zeros_like(r).at[self.features].set(found, mode="drop")


class _Problem(NamedTuple):
    """The arguments of `minimise`, and the Hessian's `diagonal` with no zero in it."""

    hessian: Float[Array, "n n"]
    diagonal: Vector
    gradient: Vector
    x: Vector
    pieces: Pieces
    max_steps: Count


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
    factorisation: Factorisation | None = None,
) -> Minimum:
    """The minimiser of ⟨gradient, d⟩ + ⟨d, hessian d⟩/2 + R(x + d), as x + d.

    Args:
        factorisation: One to resume from, for the same `hessian` and ridge.
    """
    diagonal = positive(jnp.diagonal(hessian))
    problem = _Problem(hessian, diagonal, gradient, x, pieces, max_steps)
    if factorisation is not None:
        return _jax.kernel(_resume)(factorisation, problem)
    scratch = Factorisation.rows_like(len(x), slots, x.dtype)
    return _jax.kernel_with_scratch(_start_afresh, scratch)(problem)


@jax.jit
def _start_afresh(rows: Array, problem: _Problem) -> tuple[Array, Minimum]:
    free, found = _minimise(Factorisation.of_none(rows, len(problem.x)), problem, resumes=False)
    return free.basis.rows, found


@jax.jit
def _resume(free: Factorisation, problem: _Problem) -> Minimum:
    free, found = _minimise(free, problem, resumes=True)
    return found._replace(factorisation=free)


def _minimise(
    first: Factorisation, problem: _Problem, resumes: bool
) -> tuple[Factorisation, Minimum]:
    hessian, diagonal, gradient, start, pieces, max_steps = problem
    (slots, width), n, eps = first.basis.rows.shape, len(start), _tree.eps(start)
    padding, unbounded = width - slots - n, _tree.as_real(_UNBOUNDED, start)
    x, loss_gradient = _made_feasible(hessian, gradient, start, pieces)
    gradient, diagonal = loss_gradient + pieces.ridge * x, diagonal + pieces.ridge

    def pieces_at(j: Count) -> Pieces:
        return jax.tree.map(lambda v: read(v, j) if v.ndim else v, pieces)

    def violations(values: Array, bounds: Array) -> Array:
        """Positive where `values` are out of `bounds`."""
        return jnp.where(values < bounds[0], bounds[0] - values, values - bounds[1])

    # Violations count in units of the largest at the start, and of the norm of their column.
    bounds = free_set.gradient_bounds(pieces, x, gradient)
    weights = jax.lax.rsqrt(diagonal)
    largest = short_max(weights * violations(0 * x, bounds))
    # Features that are inside a piece of R go first: they are most likely to be free in the end.
    priority = jnp.pad(jnp.where(bounds[0] == bounds[1], 1 / eps, 1).astype(x.dtype), (0, padding))
    weights = jnp.pad(weights / jnp.where(largest > 0, largest, 1), (0, padding))

    # The damping itself leaves a violation of about half of this.
    noise = 2 * DAMPING * eps

    def worst_violator(state: State) -> tuple[State, _Violator]:
        scores = weights * violations(state.values[slots:], state.bounds[:, slots:])
        j, is_found = arg_largest(jnp.where(scores > noise, priority * scores, 0))
        change, (least, most) = read(state.values, slots + j), read(state.bounds, slots + j, axis=1)
        return state, _Violator(j, is_found, jnp.clip(change, least, most) - change, least == most)

    def hold(last: Move) -> Move:
        state, slot = last.state, arg_largest(last.reaches <= last.share)[0]
        j, value = read(state.free.features, slot), read(state.values, slot)
        lower, upper = read(state.bounds, slot, axis=1)
        edge = jnp.where(value - lower < upper - value, lower, upper)
        basis, coordinates = state.free.basis.remove(slot, (1 - last.share) * last.coordinates)
        piece = pieces_at(j)
        # `values` leaves out what the ridge adds to a feature's own gradient.
        own = read(gradient, j) + piece.ridge * (edge - read(x, j))
        held = free_set.gradient_bounds(piece, edge, own)
        state = state._replace(
            free=state.free._replace(
                basis=basis,
                features=write(state.free.features, slot, jnp.int32(n)),
                empty=write(state.free.empty, basis.size, slot),
            ),
            bounds=write(state.bounds, slots + j, held, axis=1),
            x=write(state.x, j, edge),
        )
        return free_set.move(state, basis.combine(coordinates), coordinates)

    def completed(begun: Move) -> State:
        return jax.lax.while_loop(lambda move: move.share < 1, hold, begun).state

    def free(last: tuple[State, _Violator]) -> tuple[State, _Violator]:
        state, (j, _, excess, is_inside) = last
        basis, features, damping, empty = state.free
        slot, value, piece = read(empty, basis.size), read(state.x, j), pieces_at(j)
        own = DAMPING * eps * read(diagonal, j)
        damping = write(damping, slot, own)
        is_new = jnp.arange(slots, dtype=jnp.int32) == basis.size
        basis, row, scale = basis.add(slot, j, read(hessian, j), piece.ridge + own, damping)
        bounds = write(state.bounds, slots + j, unbounded, axis=1)
        state = state._replace(
            free=Factorisation(basis, write(features, slot, j), damping, empty),
            values=write(state.values, slot, value),
            bounds=write(bounds, slot, free_set.piece_towards(piece, value, excess), axis=1),
            freed=state.freed + 1,
            steps=jnp.where(is_inside, state.steps, state.steps + 1),
        )
        begun = free_set.move(state, excess * scale * row, jnp.where(is_new, excess * scale, 0))
        return worst_violator(completed(begun))

    def goes_on(last: tuple[State, _Violator]) -> Flag:
        state, violator = last
        # A kink that is lost in rounding counts no step, and could be left again and again.
        has_budget = jnp.maximum(state.steps, state.freed - n) < max_steps
        return violator.is_found & (state.free.basis.size < slots) & has_budget

    state = State(
        free=first,
        values=jnp.zeros(width, x.dtype),
        bounds=jnp.pad(bounds, [(0, 0), (slots, padding)]),
        x=jnp.pad(x, (0, 1)),
        freed=jnp.int32(0),
        steps=jnp.int32(0),
    )
    if resumes:
        slopes = first.take(loss_gradient)
        state = completed(free_set.newton_move(_reopened(state, pieces, slopes), pieces, slopes))
    end, _ = jax.lax.while_loop(goes_on, free, worst_violator(state))
    basis = end.free.basis
    is_used = jnp.arange(slots, dtype=jnp.int32)[:, None] < basis.size
    root = jnp.where(is_used, basis.rows[:, :slots], 0)
    return end.free, Minimum(end.point(), end.steps, root, end.free.features)


def _reopened(state: State, pieces: Pieces, slopes: Coordinates) -> State:
    """`state`, with the features of its factorisation set free where they are, at these ∇F."""
    free, slots, n = state.free, len(slopes), len(state.x) - 1
    values, downhill = free.take(state.x), _tree.as_real(jnp.where(slopes > 0, -1, 1), slopes)
    ends = free_set.piece_towards(jax.tree.map(free.take, pieces), values, downhill)

    def mark(slot: Count, flags: Array) -> Array:
        return write(flags, read(free.features, slot), np.True_)

    is_free = repeat(slots, mark, jnp.zeros(n + 1, bool))[:n]
    is_free = jnp.pad(is_free, (0, len(state.values) - slots - n))[None]
    held = jnp.where(is_free, _tree.as_real(_UNBOUNDED[:, None], values), state.bounds[:, slots:])
    return state._replace(
        values=jnp.concatenate([values, state.values[slots:]]), bounds=jnp.hstack([ends, held])
    )


def _made_feasible(
    hessian: Array, gradient: Vector, x: Vector, pieces: Pieces
) -> tuple[Vector, Vector]:
    """The nearest point at which R is finite, and the gradient there."""
    feasible = jnp.where(jnp.isinf(pieces.weight), 0, jnp.clip(x, pieces.lower, pieces.upper))
    move = feasible - x
    count = jnp.where(short_sum(jnp.abs(move)) > 0, len(x), 0)
    return feasible, repeat(count, lambda j, g: g + read(move, j) * read(hessian, j), gradient)
