"""The search for the λ whose misfit is σ (van den Berg and Friedlander, 2008).

Each round solves for x(λ), restores the constraint from there, and compares R at that point with
a dual bound. For σ = 0 the rounds lower λ until x(λ) is near enough to its limit for the two to
meet. If the misfit stops falling, a solve with λ = 0 says whether any x can meet the constraint.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxfb import _jax, _tree
from jaxfb._status import RUNNING, Status, first_of
from jaxfb._types import Count, Flag, Scalar
from jaxfb.losses.least_squares import LeastSquares
from jaxfb.regularizers.base import AbstractBlockSeparable, AbstractThresholding, declares
from jaxfb.solvers import batch, driver, tuning
from jaxfb.solvers.backward import manifold_of
from jaxfb.solvers.driver import Task
from jaxfb.solvers.duality import DualProblem, penalised_part
from jaxfb.solvers.problem import evaluate
from jaxfb.solvers.pursuit.constraint import Constraint, dual_bound
from jaxfb.solvers.pursuit.restoration import restore
from jaxfb.solvers.solution import Solution

_MAX_ROUNDS = 40


class Candidate(NamedTuple):
    """A point, with what its derivative needs.

    Attributes:
        error: Its excess misfit over the constraint's scale, or its duality gap over R if larger.
        is_exact: Whether it meets the constraint to rounding error, on a verified manifold.
        lam, slope: The λ whose solution it is, and the derivative of the misfit there. The slope is
            0 if σ is, and infinite if the constraint is slack.
        beta: A step that suits the problem.
    """

    x: Array
    error: Scalar
    is_exact: Flag
    multiplier: Array
    lam: Scalar
    slope: Scalar
    beta: Scalar


class Bracket(NamedTuple):
    """The λ to try next, between one whose misfit is below σ and one whose `misfit` is above."""

    lam: Scalar
    low: Scalar
    high: Scalar
    misfit: Scalar

    def narrowed(self, misfit: Scalar, noise: Scalar, share: Scalar) -> "Bracket":
        """After `lam` gave this `misfit`, and a Newton step asks to give up this `share` of it."""
        is_above, lam, ratio = misfit > noise, self.lam, tuning.PURSUIT_RATIO
        low, high = jnp.where(is_above, self.low, lam), jnp.where(is_above, lam, self.high)
        factor = jnp.where(jnp.isnan(share), jnp.where(is_above, 0, jnp.inf), 1 - share)
        guess = lam * jnp.clip(factor, 1 / ratio, ratio)
        halfway = jnp.clip(jnp.sqrt(low) * jnp.sqrt(high), lam / ratio, lam * ratio)
        lam = jnp.where((low < guess) & (guess < high), guess, halfway)
        return Bracket(lam, low, high, jnp.where(is_above, misfit, self.misfit))


class State(NamedTuple):
    """What changes from round to round.

    Attributes:
        start: The last x(λ).
        tests_feasibility: Whether the next solve is the one with λ = 0.
        is_feasible: Whether that has been, and found an x that meets the constraint.
    """

    bracket: Bracket
    start: Array
    best: Candidate
    lower_bound: Scalar
    tests_feasibility: Flag
    is_feasible: Flag
    steps: Count
    second_order_steps: Count
    rounds: Count
    status: Count


def run(
    task: Task, noise: Scalar, watch: Callable[[State], None] | None = None
) -> tuple[Solution, Candidate]:
    """The solution, and the same as a candidate. `watch` is traced after each round."""
    loss, regularizer = task.loss, task.regularizer
    assert isinstance(loss, LeastSquares) and isinstance(regularizer, AbstractThresholding)
    task = task._replace(prepared=driver.prepare(task))
    fitted = evaluate(loss, DualProblem(loss, regularizer).fit_unpenalised())
    constraint = Constraint(loss, noise, _tree.norm(loss.dual_at(fitted.predictor)))
    descent = penalised_part(regularizer, -fitted.gradient)
    lam_max = regularizer.polar(descent, manifold_of(regularizer, fitted.x))
    lam_max = jnp.where((lam_max > 0) & (lam_max < jnp.inf), lam_max, 1)

    def search(task: Task, constraint: Constraint, lam_max: Scalar, start: State) -> State:
        def body(state: State) -> State:
            state = _round(task, constraint, lam_max, state)
            if watch is not None:
                watch(state)
            return state

        return jax.lax.while_loop(lambda state: state.status == RUNNING, body, start)

    start = _first_state(constraint, fitted.x if task.x0 is None else task.x0, lam_max)
    # Members differ in their rounds, and would wait for each other in every one.
    end = _jax.one_by_one(search, task, constraint, lam_max, start)
    best, status = end.best, Status(end.status)
    solution = Solution(
        x=best.x,
        status=status,
        num_steps=end.steps,
        num_second_order_steps=end.second_order_steps,
        objective=regularizer.value(best.x),
        residual=best.error,
        manifold=manifold_of(regularizer, best.x),
        identified=best.is_exact & (status == Status.SUCCESS),
    )
    return solution, best


def _first_state(constraint: Constraint, x: Array, lam_max: Scalar) -> State:
    loss, noise, scale = constraint
    zero, no, none = jnp.zeros_like(noise), jnp.array(False), jnp.int32(0)
    # The misfit falls about as λ does. If it is small enough already, R need not give way at all.
    share = jnp.fmax(noise / scale, tuning.EASY_FRACTION)
    lam = lam_max * jnp.where(scale <= noise, 2, share / 2)
    unknown = Candidate(x, zero + jnp.inf, no, jnp.zeros_like(loss.data.y), lam, zero, zero + 1)
    status = first_of((~(noise >= 0), Status.INVALID_LOSS))
    bracket = Bracket(lam, zero, zero + jnp.inf, zero + jnp.inf)
    return State(bracket, x, unknown, zero, no, no, none, none, none, status)


def _round(task: Task, constraint: Constraint, lam_max: Scalar, state: State) -> State:
    regularizer, (tol, max_steps, is_default, _) = task.regularizer, task.limits
    assert isinstance(regularizer, AbstractThresholding)
    (loss, noise, scale), is_test, eps = constraint, state.tests_feasibility, _tree.eps(tol)

    # 1. x(λ), with a gap that is relative to its objective. Under `vmap` finished members come
    # through here too, and a negative budget is refused before the first step.
    lam, is_live = jnp.where(is_test, 0, state.bracket.lam), state.status == RUNNING
    budget = jnp.where(is_live, max_steps - state.steps, -1)
    limits = task.limits._replace(tol=tol / 2, max_steps=budget, is_default=jnp.array(True))
    scaled = regularizer.scaled(lam)
    solved, (beta, *_) = batch.run(task._replace(regularizer=scaled, x0=state.start, limits=limits))
    assert solved.manifold is not None
    at, rounding = evaluate(loss, solved.x), constraint.rounding(solved.x)
    misfit = _tree.norm(loss.dual_at(at.predictor))

    def excess(misfit: Scalar) -> Scalar:
        return jnp.where(misfit <= noise + rounding, 0, (misfit - noise - rounding) / scale)

    # 2. A point that meets the constraint. Where R is 0 there is nothing to gain from its slack.
    is_slack = (excess(misfit) == 0) & (regularizer.value(at.x) == 0)
    is_wanted = is_live & ~is_test & ~is_slack & jnp.isfinite(misfit)
    restored, first = restore(constraint, scaled, solved.manifold, at, rounding, is_wanted)
    restored_excess = excess(_tree.norm(constraint.residual(restored.point)))

    # 3. A dual bound, which is only worth refining where it may end the search.
    is_noisy = rounding > tol * misfit
    is_near = jnp.minimum(restored_excess, excess(misfit)) <= tol
    refine = is_wanted & is_near & solved.identified & (is_noisy | _needs_duals(scaled, at.x))
    bound = dual_bound(constraint, regularizer, lam, solved.manifold, at, refine)
    lower_bound = jnp.fmax(state.lower_bound, jnp.where(is_wanted, bound.value, 0))

    # 4. The better of the two points.
    def error(x: Array, excess: Scalar) -> Scalar:
        value = regularizer.value(x)
        # Rounding errors in y move the minimum by as much as the last term.
        gap = jnp.abs(value - lower_bound) - rounding * _tree.norm(bound.multiplier)
        return jnp.maximum(excess, jnp.where(gap <= 0, 0, gap / value))

    errors = error(restored.point, restored_excess), error(at.x, excess(misfit))
    is_restored = is_wanted & ((errors[0] <= tol) | (errors[0] < errors[1]))
    # With σ > 0 the point is exact once λ is; with σ = 0, once it has been restored.
    has_lam = (noise <= rounding) | (jnp.abs(first.share) <= eps ** (1 / 3))
    is_exact = is_slack | (is_restored & (restored_excess == 0) & has_lam)
    found = Candidate(
        x=jnp.where(is_restored, restored.point, at.x),
        error=jnp.where(is_slack, 0, jnp.where(is_restored, *errors)),
        is_exact=is_exact & solved.identified,
        multiplier=bound.multiplier,
        lam=jnp.where(
            noise > rounding, lam * (1 - jnp.where(is_restored, first.share, 0)), eps**0.5 * lam_max
        ),
        slope=jnp.where(noise > rounding, jnp.where(is_slack, jnp.inf, first.slope / lam), 0),
        beta=beta,
    )
    is_infeasible = is_test & solved.success & (excess(misfit) > tol)
    is_better = (found.error < state.best.error) | ((found.error <= tol) & found.is_exact)
    # An infeasible problem ends on its least-squares fit.
    best = _tree.where((is_better & ~is_test) | is_infeasible, found, state.best)

    # 5. The verdict, and the next λ.
    has_stalled = ~is_test & (excess(first.least) > 0) & (misfit > state.bracket.misfit / 2)
    is_spent = (misfit <= rounding) | (state.rounds >= _MAX_ROUNDS)
    has_failed = ~solved.success & ~(is_test & (solved.status == Status.PRECISION))
    is_enough = best.is_exact | ~(is_default & solved.identified) | has_stalled
    status = first_of(
        (is_infeasible, Status.INFEASIBLE),
        ((best.error <= tol) & (is_enough | is_spent | has_failed), Status.SUCCESS),
        (has_failed, solved.status),
        (is_spent & ~is_test, Status.PRECISION),
    )
    return State(
        bracket=_tree.where(
            is_test, state.bracket, state.bracket.narrowed(misfit, noise, first.share)
        ),
        start=jnp.where(is_test, state.start, at.x),
        best=best,
        lower_bound=lower_bound,
        tests_feasibility=has_stalled & ~state.is_feasible,
        is_feasible=state.is_feasible | is_test,
        steps=state.steps + solved.num_steps,
        second_order_steps=state.second_order_steps + solved.num_second_order_steps,
        rounds=state.rounds + 1,
        status=status,
    )


def _needs_duals(regularizer: AbstractThresholding, x: Array) -> bool:
    """Whether R's dual norm is bounded through its dual variables, which Newton steps outdate."""
    return not declares(regularizer, AbstractBlockSeparable)
