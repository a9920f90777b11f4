"""The outer loop that every solve runs: a round of the method's steps, then the verdict.

A small λ is reached by continuation, through F + sR for a falling factor s (Hale, Yin and Zhang,
2008). Started cold, steps would fit the data first, and then lose structure at a speed that is
proportional to λ.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, PyTree

from jaxfb import _jax, _tree
from jaxfb._status import RUNNING, Status, first_of
from jaxfb._types import AnyArray, Count, Flag, Scalar
from jaxfb.losses.base import AbstractLoss
from jaxfb.manifolds.point import Point
from jaxfb.regularizers.base import AbstractRegularizer, AbstractThresholding, declares
from jaxfb.regularizers.prox import prox_parts
from jaxfb.solvers import backward, duality, features, prox_graph, rounding, tuning, verdict
from jaxfb.solvers.base import AbstractMethod, AbstractSolver, Assessment, Limits
from jaxfb.solvers.problem import Evaluation, Problem, at_origin, evaluate
from jaxfb.solvers.rounding import Norms
from jaxfb.solvers.solution import Solution
from jaxfb.solvers.verdict import Scales

# What a stall takes at least; and the Newton steps for each dimension that make a crawl.
_IDLE_ROUNDS, _IDLE_STEPS, _NEWTON_STEPS = 8, 200, 10


class Prepared(NamedTuple):
    """What the solves of a path or a batch can share."""

    method: AbstractMethod
    norms: Norms | None


class Task(NamedTuple):
    """What a solve is asked to do.

    Attributes:
        origin: F at 0, if that is known already.
        kept: What the method kept from the last solve of a path.
    """

    loss: AbstractLoss
    regularizer: AbstractRegularizer
    solver: AbstractSolver
    x0: PyTree | None
    limits: Limits
    prepared: Prepared | None = None
    origin: Evaluation | None = None
    kept: PyTree = None

    def watching(self, interrupt: AnyArray | None) -> "Task":
        return self._replace(limits=self.limits._replace(interrupt=interrupt))


class Byproducts(NamedTuple):
    """What derivatives and paths need besides the solution.

    Attributes:
        beta: A step that suits the problem.
        dual: The carried dual point.
        point: What the last prox did, for a regularizer with no manifold.
    """

    beta: Scalar
    dual: PyTree = None
    point: Point | None = None
    kept: PyTree = None


class Context(NamedTuple):
    """What stays the same from one round to the next."""

    problem: Problem
    method: AbstractMethod
    scales: Scales
    limits: Limits


class Record(NamedTuple):
    """The least error and objective so far, the step that last beat one, and the rounds since."""

    error: Scalar
    objective: Scalar
    step: Count
    idle: Count

    @classmethod
    def none(cls, like: Scalar, step: Count) -> "Record":
        return cls(jnp.full_like(like, jnp.inf), jnp.full_like(like, jnp.inf), step, 0 * step)

    def after(self, error: Scalar, objective: Scalar, step: Count) -> "Record":
        is_lower = objective + rounding.of_sum(objective) < self.objective
        least = jnp.fmin(error, self.error), jnp.fmin(objective, self.objective)
        beaten, kept = Record(*least, step, 0 * step), self._replace(idle=self.idle + 1)
        return _tree.where(is_lower | (error < 0.9 * self.error), beaten, kept)


class State(NamedTuple):
    """What changes. `norms` do only for a loss with no A."""

    last: Assessment
    memory: PyTree
    norms: Norms | None
    factor: Scalar
    beta: Scalar
    steps: Count
    newton_steps: Count
    record: Record
    status: Count


def run(
    task: Task, watch: Callable[[State, Limits], None] | None = None
) -> tuple[Solution, Byproducts]:
    """Iterates until the verdict is in. `watch` is traced after each round."""
    context, state = init(task)

    def body(state: State) -> State:
        state = iterate(context, state)
        if watch is not None:
            watch(state, task.limits)
        return state

    return postprocess(context, jax.lax.while_loop(is_running, body, state))


def prepare(task: Task) -> Prepared:
    if task.prepared is not None:
        return task.prepared
    loss, regularizer, solver, x0 = _jax.stop_gradient(task[:4])
    x = loss.as_point("x0", x0)
    norms = rounding.norms_of(loss, x) if loss.has_samples else None
    return Prepared(solver.method(loss, regularizer, x), norms)


@_jax.traced_once
def init(task: Task) -> tuple[Context, State]:
    (loss, regularizer, _, x0, limits), (method, norms) = task[:5], prepare(task)
    x, none, no = loss.as_point("x0", x0), jnp.int32(0), jnp.array(False)
    one, unknown = _tree.as_real(1, x), _tree.as_real(jnp.inf, x)
    problem = Problem(loss, regularizer, norms or rounding.norms_of(loss, x), one)
    origin = task.origin or at_origin(loss, x)
    scales, fitted = scales_of(problem, origin, refits=not method.is_exact)

    start = origin if method.starts_anywhere else fitted
    manifold = backward.manifold_of(regularizer, start.x if x0 is None else method.usable(x))
    if x0 is not None or not (method.starts_anywhere or features.is_restrictable(regularizer, x)):
        start = problem.evaluate(x if method.starts_anywhere else manifold.point)
        # F may overflow at 0, or not be defined there.
        sizes = _tree.where(_tree.all_finite(scales[:2]), scales[:2], (start.gradient, start.value))
        scales = Scales(sizes[0], sizes[1], scales.has_gap)

    first = Assessment(
        manifold, start, unknown, unknown, unknown, unknown, no, no, no, unknown, -unknown
    )
    factor, invalid = _first_factor(problem, method, first, limits), invalid_argument(task)
    is_finite = _tree.all_finite((start.value, start.gradient))
    status = first_of((invalid != RUNNING, Status(invalid)), (~is_finite, Status.NON_FINITE))
    memory, own = method.init(problem, first, task.kept), None if norms else problem.norms
    state = State(first, memory, own, factor, one, none, none, Record.none(one, none), status)
    return Context(problem, method, scales, limits), state


@_jax.traced_once
def iterate(context: Context, state: State) -> State:
    """One round."""
    (problem, method, scales, limits), last = context, state.last
    tol, max_steps, _, interrupt = limits
    if interrupt is not None:
        max_steps = jnp.where(_jax.is_raised(interrupt, state.steps), 0, max_steps)
    norms = state.norms and rounding.norms_of(problem.loss, last.at.x, state.norms)
    problem = problem._replace(norms=norms or problem.norms, factor=state.factor)

    # Under `vmap` finished members come through here too, and must ask for no work.
    budget = limits._replace(max_steps=jnp.where(is_running(state), max_steps, 0))
    found, memory = method.step(problem, last, state.memory, budget, state.steps)
    steps, newton_steps = state.steps + found.steps, state.newton_steps + found.newton_steps

    # The last verdict is on the problem that was asked, wherever continuation has got to.
    is_stalled, is_spent = _has_stalled(state), steps >= max_steps
    factor, refits = jnp.where(is_spent, 1, state.factor), not method.is_exact
    problem, is_final = problem._replace(factor=factor), factor == 1
    now = verdict.assess(problem, scales, found, limits, last.lower_bound, is_stalled, refits)
    objective = now.at.value + factor * now.penalty
    record = state.record.after(now.error, objective, steps)
    is_finished = found.is_finished | (found.stops_if_identified & now.is_identified)
    is_solved = (now.error <= tol) & (now.is_exact | is_finished | is_stalled | is_spent)
    has_diverged = ~jnp.isfinite(now.at.value) | jnp.isnan(objective)
    if problem.loss.may_have_no_minimiser:
        is_low = is_final & (is_solved | is_stalled | (objective <= tol * scales.value))
        has_diverged |= is_low & verdict.has_no_minimiser(problem, last.at, now, tol)
    status = first_of(
        (found.fault != RUNNING, Status(found.fault)),
        (has_diverged, Status.DIVERGED),
        (is_final & is_solved, Status.SUCCESS),
        (is_final & (is_stalled | now.is_exact), Status.PRECISION),
        (is_spent, Status.MAX_STEPS),
    )

    if method.first_share is not None:
        # s follows the largest violation down, and leaves most of the budget for s = 1.
        share = tuning.CONTINUATION * jnp.where(is_solved | is_stalled, 1, now.violation)
        is_over = found.has_arrived is None or (found.newton_steps == 0) | found.has_arrived
        share = jnp.fmin(share, jnp.where(is_over, 0.7, 1))
        lower = jnp.maximum(jnp.where(found.is_blocked & ~is_stalled, 1, share) * factor, 1)
        factor = jnp.where(3 * steps < max_steps, lower, 1)
        record = _tree.where(factor < state.factor, Record.none(tol, steps), record)
        error = jnp.where(is_final, now.error, jnp.inf)
        now = now._replace(is_stable=now.is_stable & is_final, error=error)
    return State(now, memory, norms, factor, found.beta, steps, newton_steps, record, status)


def _has_stalled(state: State) -> Flag:
    """Whether it has gone as long without a record as it took to set the last, or only crawls."""
    _, _, step, idle = state.record
    is_overdue = (idle >= _IDLE_ROUNDS) & (state.steps >= 2 * step + _IDLE_STEPS)
    # Newton's method needs a few steps for each entry that comes and goes.
    most = _NEWTON_STEPS * jnp.clip(state.last.manifold.dimension, _IDLE_STEPS, 10**6)
    return is_overdue | (2 * idle >= _IDLE_STEPS) | (state.newton_steps > most)


def postprocess(context: Context, state: State) -> tuple[Solution, Byproducts]:
    (loss, regularizer, _, _), last, status = context.problem, state.last, state.status
    point = last.manifold if isinstance(last.manifold, Point) else None
    if point is not None and prox_parts(regularizer):
        is_wrong = (state.steps > 0) & prox_graph.ignores_step(regularizer, point)
        status = jnp.where(is_wrong, Status.INVALID_REGULARIZER.code, status)
    solution = Solution(
        x=last.manifold.point,
        status=Status(status),
        num_steps=state.steps,
        num_second_order_steps=state.newton_steps,
        objective=last.at.value + last.penalty + (0 if loss.constant is None else loss.constant),
        residual=last.residual,
        manifold=None if point else last.manifold,
        identified=last.is_identified & (state.factor == 1),
    )
    return solution, Byproducts(state.beta, last.at.dual, point, context.method.kept(state.memory))


def is_running(state: State) -> Bool[Array, "..."]:
    return state.status == RUNNING


def invalid_argument(task: Task) -> Count:
    """The status for an argument that is out of range, or `RUNNING`."""
    return first_of(
        (~task.loss.is_valid(), Status.INVALID_LOSS),
        (~backward.is_valid(task.regularizer), Status.INVALID_REGULARIZER),
        (~(task.limits.tol >= 0) | (task.limits.max_steps < 0), Status.INVALID_SOLVER),
    )


def scales_of(problem: Problem, origin: Evaluation, refits: bool) -> tuple[Scales, Evaluation]:
    """Also F at the best point that R does not penalise, if it `refits`, and otherwise at 0."""
    loss, regularizer, eps = problem.loss, problem.regularizer, _tree.eps(origin.x)
    dual = duality.dual_problem(loss, regularizer)
    if dual is None:
        return Scales(origin.gradient, origin.value, False), origin
    is_free = dual.regularizer.unpenalised_subspace(origin.x) is not None
    if not refits:
        # F at the fit is not known, but the least objective is no larger.
        return Scales(origin.gradient, origin.value * (eps if is_free else 1), True), origin
    is_penalised = not is_free or dual.is_penalised(origin.x)
    fitted = evaluate(loss, dual.fit_unpenalised(is_penalised)) if is_free else origin
    value = jnp.maximum(fitted.value, eps * origin.value)
    return Scales(origin.gradient, value, is_penalised & dual.can_close(fitted)), fitted


def _first_factor(
    problem: Problem, method: AbstractMethod, start: Assessment, limits: Limits
) -> Scalar:
    """λ_max is judged by the gradient at the start, so a good warm start needs no continuation."""
    regularizer, gradient, one = problem.regularizer, start.at.gradient, problem.factor
    if method.first_share is None:
        return one
    if declares(regularizer, AbstractThresholding):
        descent = duality.penalised_part(regularizer, _tree.scale(-1, gradient))
        ratio = regularizer.polar(descent, start.manifold)
    else:
        gamma = 1 / (_tree.eps(one) * _tree.max_abs(problem.norms.columns)) ** 2
        far = _tree.add_scaled(start.at.x, -gamma, gradient)
        pull = prox_graph.prox_point(regularizer, far, gamma).subgradient
        ratio = _tree.max_abs(gradient) / _tree.max_abs(pull)
    # Below eps² λ_max, R is smaller than the rounding error of F at an exact fit.
    is_worth_it = (ratio < _tree.eps(one) ** -2) & (limits.max_steps >= 100)
    return jnp.where(is_worth_it, jnp.maximum(method.first_share * ratio, 1), 1)
