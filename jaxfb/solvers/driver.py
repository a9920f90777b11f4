"""The loop that every solve runs: a round of the solver, then a verdict on the full problem."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, PyTree

from jaxfb import _jax, _tree
from jaxfb._status import RUNNING, Status, first_of
from jaxfb._tree import Flag, Scalar
from jaxfb.losses.base import AbstractLoss
from jaxfb.solvers import backward
from jaxfb.solvers.base import AbstractSolver, Limits, Progress
from jaxfb.solvers.duality import has_dual
from jaxfb.solvers.inertia import Count
from jaxfb.solvers.problem import Assessment, Problem, assess, pose, unassessed
from jaxfb.solvers.solution import Solution

_MAX_STALLS, _MIN_WAIT = 4, 50


class Task(NamedTuple):
    """What a solve is asked to do. `prepared` holds the solver's `prepare`, if already known."""

    loss: AbstractLoss
    regularizer: Any
    solver: AbstractSolver
    x0: PyTree | None
    limits: Limits
    prepared: tuple[Any] | None = None


class Context(NamedTuple):
    """What stays the same from round to round."""

    problem: Problem
    solver: AbstractSolver
    prepared: Any
    limits: Limits


class State(NamedTuple):
    """What changes from round to round.

    `stalls` counts the rounds that have beaten neither best since the step `improved_at`.
    """

    progress: Progress
    assessment: Assessment
    status: Count
    best_residual: Scalar
    best_objective: Scalar
    improved_at: Count
    stalls: Count


def invalid_argument(task: Task) -> Count:
    """The status for an argument that is out of range, or `RUNNING`."""
    return first_of(
        (~task.loss.is_valid(), Status.INVALID_LOSS),
        (~backward.is_valid(task.regularizer), Status.INVALID_REGULARIZER),
        (~(task.limits.tol >= 0) | (task.limits.max_steps < 0), Status.INVALID_SOLVER),
    )


def with_prepared(task: Task) -> Any:
    if task.prepared is not None:
        return task
    loss, regularizer, solver, x0 = _jax.stop_gradient(task[:4])
    return task._replace(prepared=(solver.prepare(loss, regularizer, loss.as_point("x0", x0)),))


def begin(task: Task) -> tuple[Context, State]:
    loss, regularizer, solver, x0, limits, (prepared,) = with_prepared(task)
    problem, start = pose(loss, regularizer, x0)
    problem, start = solver.set_out(problem, x0, start)
    progress = solver.init(problem, prepared, start)
    invalid = invalid_argument(task)
    status = first_of(
        (invalid != RUNNING, Status(invalid)),
        (progress.fault != RUNNING, Status(progress.fault)),
        (~_tree.all_finite((start, problem.gradient_scale)), Status.NON_FINITE),
    )
    first = unassessed(start, progress.manifold)
    state = State(progress, first, status, first.residual, first.objective, *[jnp.int32(0)] * 2)
    return Context(problem, solver, prepared, limits), state


def is_running(state: State) -> Bool[Array, "..."]:
    return state.status == RUNNING


def one_round(context: Context, state: State) -> State:
    problem, solver, prepared, limits = context
    # Under `vmap` finished members come through here too, and must ask for no work.
    budget = limits._replace(max_steps=jnp.where(is_running(state), limits.max_steps, 0))
    progress = solver.advance(problem, prepared, state.progress, state.assessment, budget)
    now = assess(problem, progress.manifold, progress.beta, progress.prox_tol)
    progress, content = solver.review(problem, progress, state.assessment, now, limits.tol)

    # A run of second-order steps ends of itself, so it counts as one stall at most.
    cycle_ended = progress.stage == 0
    improved = _is_record(problem, state, now, limits.tol)
    stalls = jnp.where(improved, 0, state.stalls + (now.is_short & cycle_ended).astype(jnp.int32))
    improved_at = jnp.where(improved, progress.steps, state.improved_at)
    # An oscillating solver sets no record for a whole period, which grows with the run's length.
    waited = progress.steps - improved_at >= _MIN_WAIT + improved_at // 2
    stalled = waited & (stalls >= _MAX_STALLS) & now.is_short
    exhausted = progress.steps >= limits.max_steps
    # A gap needs no second opinion. Without one, a solver that is not content may be right.
    accepted = content | stalled | (exhausted & problem.has_gap)
    finite = jnp.isfinite(now.at.value) & ~jnp.isnan(now.residual) & ~jnp.isnan(now.objective)
    status = first_of(
        (progress.fault != RUNNING, Status(progress.fault)),
        (~finite, Status.DIVERGED),
        ((now.residual <= limits.tol) & accepted, Status.SUCCESS),
        (stalled, Status.PRECISION),
        (exhausted, Status.MAX_STEPS),
    )
    best_residual = jnp.minimum(state.best_residual, jnp.where(improved, now.residual, jnp.inf))
    best_objective = jnp.minimum(state.best_objective, jnp.where(improved, now.objective, jnp.inf))
    return State(progress, now, status, best_residual, best_objective, improved_at, stalls)


def _is_record(problem: Problem, state: State, now: Assessment, tol: Scalar) -> Flag:
    """Whether the residual or the objective is clearly below its last record."""
    ratio, margin = 0.99, 16 * _tree.eps(now.objective) * jnp.abs(now.objective)
    if has_dual(problem.loss, problem.regularizer):
        # An R at rounding level yields tiny gains for ever.
        ratio = jnp.where(problem.has_gap, ratio, 0.5)
        margin += jnp.where(problem.has_gap, 0, tol * problem.value_scale)
    lower = now.objective + margin < state.best_objective
    return lower | (now.residual < ratio * state.best_residual)


def conclude(state: State) -> tuple[Solution, Scalar]:
    """The solution, and a step that suits the problem."""
    progress, last = state.progress, state.assessment
    solution = Solution(
        x=progress.manifold.point,
        status=Status(state.status),
        num_steps=progress.steps,
        num_second_order_steps=progress.second_order_steps,
        objective=last.objective,
        residual=last.residual,
        manifold=None if isinstance(progress.manifold, backward.BarePoint) else progress.manifold,
    )
    return solution, progress.beta


def run(
    task: Task, watch: Callable[[State, Limits], None] | None = None
) -> tuple[Solution, Scalar]:
    """Rounds until there is a verdict. `watch` is traced after each."""
    context, state = begin(task)

    def body(state: State) -> State:
        state = one_round(context, state)
        if watch is not None:
            watch(state, task.limits)
        return state

    return conclude(jax.lax.while_loop(is_running, body, state))
