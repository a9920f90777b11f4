"""The default solver: inertial steps until the manifold is identified, then second order on it."""

from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import PyTree

from jaxfb import _jax, _tree
from jaxfb._status import RUNNING, Status, first_of
from jaxfb._tree import Flag, Scalar
from jaxfb.losses.base import AbstractLoss
from jaxfb.losses.linear import AbstractLinearLoss
from jaxfb.solvers import identification, second_order, switching, unpenalised, working_set
from jaxfb.solvers.backward import has_manifold, structure_of
from jaxfb.solvers.base import AbstractSolver, Limits, Progress
from jaxfb.solvers.identification import Curvature
from jaxfb.solvers.inertia import Count
from jaxfb.solvers.iteration import PROX_ACCURACY
from jaxfb.solvers.problem import Assessment, Evaluation, Problem
from jaxfb.solvers.second_order import Search
from jaxfb.solvers.switching import Ledger
from jaxfb.solvers.tangent_system import TangentSystem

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
        first = has_budget & (progress.stage == _FIRST_ORDER)
        second = has_budget & (progress.stage == _SECOND_ORDER)
        budget = jnp.where(first, limits.max_steps - progress.steps, 0)
        progress = _jax.when(first, lambda p: _burst(problem, prepared, p, last, budget), progress)
        return _jax.when(second, lambda p: _manifold_step(problem, prepared, p, last), progress)

    def review(
        self, problem: Problem, progress: Progress, before: Assessment, now: Assessment, tol: Scalar
    ) -> tuple[Progress, Flag]:
        memo = progress.memo
        ledger, second, content = switching.decide(
            memo.ledger,
            problem,
            before,
            now,
            dimension=progress.manifold.dimension,
            stable=now.preview.same_as(progress.manifold),
            at_target=memo.strength == 1,
            crowded=working_set.is_crowded(problem, now.at.x),
            newton=memo.search is None,
            tol=tol,
        )
        stage = jnp.where(second, _SECOND_ORDER, _FIRST_ORDER).astype(jnp.int32)
        return progress._replace(stage=stage, memo=memo._replace(ledger=ledger)), content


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
    system = TangentSystem(hessian, progress.manifold, last.at.gradient)
    if search is None:
        direction = second_order.newton_direction(
            system, problem.regularizer, last.fixed_point, 100 * ledger.effort
        )
    else:
        direction, search = second_order.conjugate_direction(system, search)
    outcome = second_order.line_search(problem, progress.manifold, last, direction)
    search = _tree.where(outcome.shrank, _tree.zeros_like(search), search)
    ledger = ledger._replace(chain=ledger.chain + 1, settled=outcome.moved, shrank=outcome.shrank)
    return progress._replace(
        manifold=outcome.manifold,
        prox_tol=jnp.minimum(progress.prox_tol, 0.01 * PROX_ACCURACY * last.step_length),
        steps=progress.steps + 1,
        second_order_steps=progress.second_order_steps + 1,
        memo=_Memo(ledger, jnp.ones_like(progress.beta), search),
    )
