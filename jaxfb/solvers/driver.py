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
from jaxfb.solvers import backward, continuation, termination
from jaxfb.solvers.base import AbstractSolver, Limits, Progress
from jaxfb.solvers.inertia import Count
from jaxfb.solvers.problem import Assessment, Problem, assess, pose, unassessed
from jaxfb.solvers.solution import Solution
from jaxfb.solvers.termination import Records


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
    """What changes from round to round. `strength` is the continuation factor."""

    progress: Progress
    assessment: Assessment
    status: Count
    identified: Flag
    strength: Scalar
    records: Records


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
    strength = solver.first_strength(problem, start, progress)
    strength = jnp.where(continuation.has_budget(progress.steps, limits.max_steps), strength, 1)
    records = termination.no_records(strength, progress.steps)
    state = State(progress, first, status, jnp.array(False), strength, records)
    return Context(problem, solver, prepared, limits), state


def is_running(state: State) -> Bool[Array, "..."]:
    return state.status == RUNNING


def one_round(context: Context, state: State) -> State:
    problem, solver, prepared, limits = context
    # Under `vmap` finished members come through here too, and must ask for no work.
    budget = limits._replace(max_steps=jnp.where(is_running(state), limits.max_steps, 0))
    problem, last = problem._replace(strength=state.strength), state.assessment
    progress = solver.advance(problem, prepared, state.progress, last, budget)
    # The last verdict is on the problem that was asked, wherever continuation has got to.
    exhausted = progress.steps >= limits.max_steps
    problem = problem._replace(strength=jnp.where(exhausted, 1, state.strength))
    now = assess(problem, progress.manifold, progress.beta, progress.prox_tol, last.lower_bound)
    progress, review = solver.review(problem, progress, last, now, limits)
    records = termination.updated(state.records, problem, progress, now, review, limits.tol)
    now, status = termination.verdict(
        problem, progress, now, review, records, limits, is_running(state)
    )
    state = State(progress, now, status, review.identifies(now), problem.strength, records)
    ended = (status == Status.SUCCESS.code) | (status == Status.PRECISION.code)
    has_budget = continuation.has_budget(progress.steps, limits.max_steps)
    moves_on = (problem.strength > 1) & (ended | ((status == RUNNING) & ~has_budget))
    return _tree.where(moves_on, _next_stage(solver, state, has_budget), state)


def _next_stage(solver: AbstractSolver, state: State, has_budget: Flag) -> State:
    """The start of the next solve in a continuation, from the end of the last."""
    now = state.assessment
    strength = continuation.next_strength(state.strength, now.penalty, now.objective)
    strength = jnp.where(has_budget, strength, 1)
    return State(
        progress=solver.continued(state.progress),
        assessment=now._replace(
            objective=now.at.value + strength * now.penalty, must_widen=jnp.array(False)
        ),
        status=jnp.asarray(RUNNING),
        identified=jnp.array(False),
        strength=strength,
        records=termination.no_records(strength, state.progress.steps),
    )


def conclude(state: State) -> tuple[Solution, Scalar]:
    """The solution, and a step that suits the problem."""
    progress, last = state.progress, state.assessment
    solution = Solution(
        x=progress.manifold.point,
        status=Status(state.status),
        num_steps=progress.steps,
        num_second_order_steps=progress.second_order_steps,
        objective=last.at.value + last.penalty,
        residual=last.residual,
        manifold=None if isinstance(progress.manifold, backward.BarePoint) else progress.manifold,
        identified=state.identified & (state.strength == 1),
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
