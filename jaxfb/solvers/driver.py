"""The outer loop that every solve runs: some steps of the solver, then a verdict on them."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, PyTree

from jaxfb import _jax, _tree
from jaxfb._status import RUNNING, Status, first_of
from jaxfb._types import Count, Flag, Scalar
from jaxfb.losses.base import AbstractLoss
from jaxfb.manifolds.point import Point
from jaxfb.regularizers.base import AbstractRegularizer
from jaxfb.solvers import backward, continuation, termination
from jaxfb.solvers.base import AbstractSolver, Limits, Progress
from jaxfb.solvers.problem import Assessment, Evaluation, Problem, setup, unassessed
from jaxfb.solvers.solution import Solution
from jaxfb.solvers.termination import Records


class Task(NamedTuple):
    """What a solve is asked to do.

    Attributes:
        prepared: The solver's `prepare`, if it is known already.
        origin: Likewise, F at 0.
        factorisation: The one that the last solve of a path ended with.
    """

    loss: AbstractLoss
    regularizer: AbstractRegularizer
    solver: AbstractSolver
    x0: PyTree | None
    limits: Limits
    prepared: tuple[PyTree] | None = None
    origin: Evaluation | None = None
    factorisation: PyTree = None


class Byproducts(NamedTuple):
    """A step that suits the problem; and the last factorisation, if the task had one."""

    beta: Scalar
    factorisation: PyTree = None


class Context(NamedTuple):
    """What stays the same from one outer iteration to the next."""

    problem: Problem
    solver: AbstractSolver
    prepared: PyTree
    limits: Limits


class State(NamedTuple):
    """What changes. `factor` is the continuation factor, and `constant` that of F."""

    progress: Progress
    assessment: Assessment
    records: Records
    factor: Scalar
    status: Count
    identified: Flag
    constant: Scalar | None


def run(
    task: Task, watch: Callable[[State, Limits], None] | None = None
) -> tuple[Solution, Byproducts]:
    """Iterates until the verdict is in. `watch` is traced after each iteration."""
    context, state = init(task)

    def body(state: State) -> State:
        state = iterate(context, state)
        if watch is not None:
            watch(state, task.limits)
        return state

    return postprocess(jax.lax.while_loop(is_running, body, state))


@_jax.traced_once
def init(task: Task) -> tuple[Context, State]:
    loss, regularizer, solver, x0, limits, _, origin, factorisation = task
    (prepared,) = prepare(task)
    problem, start = setup(loss, regularizer, x0, origin)
    problem, start, progress = solver.init(problem, prepared, start, limits, x0 is not None)
    progress, invalid = progress._replace(factorisation=factorisation), invalid_argument(task)
    status = first_of(
        (invalid != RUNNING, Status(invalid)),
        (progress.fault != RUNNING, Status(progress.fault)),
        (~_tree.all_finite((start, problem.gradient_scale)), Status.NON_FINITE),
    )
    first, records = unassessed(start, progress.manifold), _no_records(progress)
    state = State(progress, first, records, problem.factor, status, jnp.array(False), loss.constant)
    return Context(problem, solver, prepared, limits), state


@_jax.traced_once
def iterate(context: Context, state: State) -> State:
    """One outer iteration."""
    problem, solver, prepared, limits = context
    problem, last = problem._replace(factor=state.factor), state.assessment

    # 1. Steps. Under `vmap` finished members come through here too, and must ask for no work.
    budget = limits._replace(max_steps=jnp.where(is_running(state), limits.max_steps, 0))
    progress = solver.advance(problem, prepared, state.progress, last, budget)

    # 2. Measurements. The last are on the problem that was asked, wherever continuation has got to.
    problem = problem._replace(factor=jnp.where(progress.steps < limits.max_steps, state.factor, 1))
    point = progress.manifold, progress.beta, progress.prox_tol
    now = _jax.materialise(
        termination.assess(problem, *point, last.lower_bound, progress.has_duals)
    )

    # 3. The solver's plan, and the verdict.
    progress, report = _jax.materialise(solver.plan(problem, progress, last, now, limits))
    is_live = is_running(state) & ~problem.is_provisional
    now, records, status = termination.terminate(
        problem, progress, now, report, state.records, limits, is_live
    )
    identified = termination.is_identified(report, now)
    status = _jax.materialise(status)
    state = State(progress, now, records, problem.factor, status, identified, state.constant)

    # 4. Continuation.
    return state if problem.first_target is None else _continued(problem, solver, state, limits)


def postprocess(state: State) -> tuple[Solution, Byproducts]:
    progress, last = state.progress, state.assessment
    solution = Solution(
        x=progress.manifold.point,
        status=Status(state.status),
        num_steps=progress.steps,
        num_second_order_steps=progress.second_order_steps,
        objective=last.at.value + last.penalty + (0 if state.constant is None else state.constant),
        residual=last.residual,
        manifold=None if isinstance(progress.manifold, Point) else progress.manifold,
        identified=state.identified & (state.factor == 1),
    )
    return solution, Byproducts(progress.beta, progress.factorisation)


def is_running(state: State) -> Bool[Array, "..."]:
    return state.status == RUNNING


def prepare(task: Task) -> tuple[PyTree]:
    """What belongs in `task.prepared`."""
    if task.prepared is not None:
        return task.prepared
    loss, regularizer, solver, x0 = _jax.stop_gradient(task[:4])
    return (solver.prepare(loss, regularizer, loss.as_point("x0", x0)),)


def invalid_argument(task: Task) -> Count:
    """The status for an argument that is out of range, or `RUNNING`."""
    return first_of(
        (~task.loss.is_valid(), Status.INVALID_LOSS),
        (~backward.is_valid(task.regularizer), Status.INVALID_REGULARIZER),
        (~(task.limits.tol >= 0) | (task.limits.max_steps < 0), Status.INVALID_SOLVER),
    )


def _continued(problem: Problem, solver: AbstractSolver, state: State, limits: Limits) -> State:
    """`state`; or, if the continuation factor is to fall, the start of the next problem."""
    progress, now, status = state.progress, state.assessment, state.status
    has_budget = continuation.has_budget(progress.steps, limits.max_steps)
    has_ended = (status == Status.SUCCESS.code) | (status == Status.PRECISION.code)
    gives_up = is_running(state) & (problem.is_provisional | ~has_budget)
    falls = _jax.materialise((state.factor > 1) & (has_ended | gives_up))
    following = continuation.next_factor(problem, now, progress.steps, limits.max_steps)
    factor = jnp.where(falls, following, state.factor)
    is_solved = _jax.materialise(falls & ~problem.is_provisional)
    return state._replace(
        progress=_tree.where(is_solved, solver.continued(progress), progress),
        assessment=now._replace(
            objective=now.at.value + factor * now.penalty, must_enlarge=now.must_enlarge & ~falls
        ),
        records=_tree.where(falls, _no_records(progress), state.records),
        factor=factor,
        status=jnp.where(falls, RUNNING, status),
    )


def _no_records(progress: Progress) -> Records:
    return termination.no_records(progress.beta, progress.steps)
