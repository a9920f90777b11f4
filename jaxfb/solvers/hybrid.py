"""The default solver: inertial steps until the manifold is identified, then second order on it."""

from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import PyTree

from jaxfb import _jax, _tree
from jaxfb._status import RUNNING, Status, first_of
from jaxfb._tree import Scalar
from jaxfb.losses.base import AbstractLoss
from jaxfb.losses.linear import AbstractLinearLoss
from jaxfb.solvers import (
    continuation,
    identification,
    second_order,
    switching,
    unpenalised,
    working_set,
)
from jaxfb.solvers.backward import has_manifold, structure_of
from jaxfb.solvers.base import AbstractSolver, Limits, Progress, Review
from jaxfb.solvers.identification import Curvature
from jaxfb.solvers.inertia import Count
from jaxfb.solvers.iteration import PROX_ACCURACY
from jaxfb.solvers.problem import Assessment, Evaluation, Problem
from jaxfb.solvers.second_order import Search
from jaxfb.solvers.switching import Ledger
from jaxfb.solvers.tangent_system import CHEAP_DIMENSION, TangentSystem

_FIRST_ORDER, _SECOND_ORDER = 0, 1


class _Memo(NamedTuple):
    ledger: Ledger
    strength: Scalar
    search: Search | None


class Hybrid(AbstractSolver):
    """Inertial steps until the active manifold is identified, then second-order steps on it (§4.5).

    For a quadratic F and a polyhedral R one Newton step on the right manifold is the solution. A
    wrong manifold or a failed step only sends it back to inertial steps, and success is decided
    on the full problem. On a wide problem the steps run on a working set of rows of x.

    Args:
        second_order: `"newton"` for the Riemannian Newton method, or `"cg"` for Riemannian
            nonlinear conjugate gradient, which solves no linear system.

    Example:
        >>> import jaxfb as fb
        >>> loss = fb.LeastSquares([[1, 1], [0, 1]], [3, 1])
        >>> fb.solve(loss, fb.L1(3.0), fb.Hybrid()).x.round(12).tolist()
        [0.0, 0.5]
    """

    second_order: str = eqx.field(static=True, default="newton", kw_only=True)

    def __check_init__(self) -> None:
        if self.second_order not in ("newton", "cg"):
            raise ValueError(f'`second_order` must be "newton" or "cg", not {self.second_order!r}.')

    def prepare(self, loss: AbstractLoss, regularizer: Any, x: PyTree) -> Curvature | None:
        if not has_manifold(regularizer):
            raise TypeError(
                "`Hybrid` needs the manifold of `regularizer`, which gives only a value and a "
                "prox. Pass a first-order `solver`, such as "
                "`FISTA(restart=True)`, or subclass `AbstractPartlySmooth`."
            )
        return identification.constant_curvature(loss, regularizer, x)

    def set_out(
        self, problem: Problem, x0: PyTree | None, start: Evaluation
    ) -> tuple[Problem, Evaluation]:
        if not unpenalised.can_factorise(problem.loss, problem.regularizer):
            return problem, start
        return unpenalised.with_best_fit(problem, start)

    def init(self, problem: Problem, prepared: Any, start: Evaluation) -> Progress:
        zero = jnp.int32(0)
        search = Search(*[_tree.zeros_like(start.x)] * 2) if self.second_order == "cg" else None
        return Progress(
            manifold=structure_of(problem.regularizer, start.x),
            beta=problem.beta,
            prox_tol=PROX_ACCURACY * problem.beta * _tree.norm(start.gradient),
            steps=zero,
            second_order_steps=zero,
            fault=jnp.asarray(RUNNING),
            stage=jnp.int32(_FIRST_ORDER),
            memo=_Memo(switching.open_ledger(problem.beta), jnp.inf * problem.beta, search),
        )

    def advance(
        self, problem: Problem, prepared: Any, progress: Progress, last: Assessment, limits: Limits
    ) -> Progress:
        has_budget = progress.steps < limits.max_steps
        widens = has_budget & last.must_widen
        progress = _tree.where(widens, _widened(progress, last), progress)
        has_budget &= ~widens
        first = has_budget & (progress.stage == _FIRST_ORDER)
        second = has_budget & (progress.stage == _SECOND_ORDER)
        budget = jnp.where(first, limits.max_steps - progress.steps, 0)
        progress = _jax.when(first, lambda p: _burst(problem, prepared, p, last, budget), progress)
        return _jax.when(second, lambda p: _manifold_step(problem, prepared, p, last), progress)

    def review(
        self,
        problem: Problem,
        progress: Progress,
        before: Assessment,
        now: Assessment,
        limits: Limits,
    ) -> tuple[Progress, Review]:
        memo = progress.memo
        ledger, second, review = switching.decide(
            memo.ledger,
            problem,
            before,
            now,
            manifold=progress.manifold,
            at_target=memo.strength == 1,
            crowded=working_set.is_crowded(problem, now.at.x),
            newton=memo.search is None,
            limits=limits,
        )
        stage = jnp.where(second, _SECOND_ORDER, _FIRST_ORDER).astype(jnp.int32)
        return progress._replace(stage=stage, memo=memo._replace(ledger=ledger)), review

    def first_strength(self, problem: Problem, start: Evaluation, progress: Progress) -> Scalar:
        return continuation.first_strength(problem.regularizer, start.gradient, progress.manifold)

    def continued(self, progress: Progress) -> Progress:
        # Until the manifold changes, a Newton step follows the solution as λ falls.
        old = progress.memo.ledger
        ledger = switching.open_ledger(progress.beta)._replace(effort=old.effort, wary=old.wary)
        memo = progress.memo._replace(ledger=ledger, search=_tree.zeros_like(progress.memo.search))
        return progress._replace(stage=jnp.int32(_SECOND_ORDER), memo=memo)


def _widened(progress: Progress, last: Assessment) -> Progress:
    """A step to the larger manifold that a long step found; second-order steps go on from it."""
    memo = progress.memo
    yes = jnp.array(True)
    ledger = memo.ledger._replace(
        chain=memo.ledger.chain + 1, landings=jnp.int32(0), settled=yes, shrank=yes
    )
    memo = memo._replace(ledger=ledger, search=_tree.zeros_like(memo.search))
    return progress._replace(manifold=last.preview, steps=progress.steps + 1, memo=memo)


def _burst(
    problem: Problem, curvature: Any, progress: Progress, last: Assessment, budget: Count
) -> Progress:
    ledger, strength, search = progress.memo
    plan = switching.plan_burst(ledger, progress.manifold.dimension, budget)
    burst = identification.identify(
        problem, curvature, last.at, progress, plan, strength, ledger.wary
    )
    ledger = ledger._replace(waited=ledger.waited + burst.steps, settled=burst.settled)
    return progress._replace(
        manifold=burst.manifold,
        # A linear loss's first guess stays good, and cannot be worn down by rounding.
        beta=progress.beta if isinstance(problem.loss, AbstractLinearLoss) else burst.beta,
        prox_tol=burst.prox_tol,
        steps=progress.steps + burst.steps,
        fault=first_of((~burst.sound, Status.DIVERGED)),
        memo=_Memo(ledger, burst.strength, _tree.zeros_like(search)),
    )


def _manifold_step(
    problem: Problem, curvature: Any, progress: Progress, last: Assessment
) -> Progress:
    ledger, _, search = progress.memo
    hessian = problem.loss.hessian_at(last.at.image) if curvature is None else curvature.exact
    is_cheap = progress.manifold.dimension <= CHEAP_DIMENSION
    is_noisy = is_cheap & last.is_short & (ledger.landings > 0)
    gradient = second_order.steady_gradient(problem, progress.manifold, last.at, is_noisy)
    system = TangentSystem(hessian, progress.manifold, gradient, problem.strength)
    inverse = second_order.damped_inverse(
        system, problem.regularizer, last.fixed_point, 100 * ledger.effort
    )
    if search is None:
        # What the rounding error of ∇F seems to gain along a flat direction. R has no part in it.
        noise = 16 * _tree.eps(last.objective) * jnp.abs(last.at.value)
        direction = second_order.newton_direction(system, inverse, is_noisy, noise)
    else:
        direction, search = second_order.conjugate_direction(system, search)
    correct = is_cheap & (search is None) & switching.is_ill_conditioned(ledger, last)
    outcome = second_order.line_search(problem, system, last, direction, inverse, correct)
    search = _tree.where(outcome.shrank, _tree.zeros_like(search), search)
    decrement = second_order.decrement(system, direction)
    ledger = ledger._replace(
        chain=ledger.chain + 1,
        landings=jnp.where(outcome.shrank, 0, ledger.landings + 1),
        decrement=decrement,
        error=second_order.unrefined_error(direction, decrement, problem.beta),
        settled=outcome.moved,
        shrank=outcome.shrank,
    )
    return progress._replace(
        manifold=outcome.manifold,
        prox_tol=jnp.minimum(progress.prox_tol, 0.01 * PROX_ACCURACY * last.step_length),
        steps=progress.steps + 1,
        second_order_steps=progress.second_order_steps + 1,
        memo=_Memo(ledger, jnp.ones_like(progress.beta), search),
    )
