"""`Hybrid`, whose pseudocode is on the manual's page "The algorithm"."""

from typing import Literal, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import PyTree

from jaxfb import _jax, _tree
from jaxfb._status import RUNNING, Status, first_of
from jaxfb._types import Flag
from jaxfb.losses.base import AbstractLoss
from jaxfb.losses.linear import AbstractLinearLoss
from jaxfb.regularizers.base import AbstractRegularizer
from jaxfb.solvers import continuation, least_squares, termination, tuning
from jaxfb.solvers.backward import has_manifold, manifold_of, penalty
from jaxfb.solvers.base import FIRST_ORDER, SECOND_ORDER, AbstractSolver, Limits, Progress, Report
from jaxfb.solvers.hybrid import affordable, choice, newton, switching, working_set
from jaxfb.solvers.hybrid.newton import Search
from jaxfb.solvers.hybrid.subproblem import AbstractSubproblem
from jaxfb.solvers.hybrid.switching import Cycle, Observation
from jaxfb.solvers.problem import Assessment, Evaluation, Problem, rough_beta


class HybridState(NamedTuple):
    """The switching state; what the last steps did; and what each phase remembers, if it does."""

    cycle: Cycle
    outcome: switching.Outcome
    search: Search | None
    memory: PyTree


class Hybrid(AbstractSolver[AbstractSubproblem, HybridState]):
    """Inertial steps until the active manifold is identified, then second-order steps on it (§4.5).

    For a quadratic F and a polyhedral R one Newton step on the right manifold is the solution. A
    wrong manifold or a failed step only sends it back to inertial steps, and success is decided
    on the full problem. On a wide problem the steps run on a working set of features. On a CPU,
    least squares with `L1`, `ElasticNet` or `Box` uses an active-set method in place of inertial
    steps, up to a few hundred nonzeros. With the total variation or the wavelet coefficients of an
    image, least squares on a `Convolution`, `Fourier` or `Identity` uses ADMM in their place. For a
    regularizer that describes no manifold, such as a prox function, it is `FISTA(restart=True)`.

    Args:
        second_order: `"newton"` for the Riemannian Newton method, or `"cg"` for Riemannian
            nonlinear conjugate gradient, which solves no linear system in either phase.

    Example:
        >>> import jaxfb as fb
        >>> loss = fb.LeastSquares([[1, 1], [0, 1]], [3, 1])
        >>> fb.solve(loss, fb.L1(3.0), fb.Hybrid()).x.round(12).tolist()
        [0.0, 0.5]
    """

    second_order: Literal["newton", "cg"] = eqx.field(static=True, default="newton", kw_only=True)

    def __check_init__(self) -> None:
        if self.second_order not in ("newton", "cg"):
            raise ValueError(f'`second_order` must be "newton" or "cg", not {self.second_order!r}.')

    def prepare(
        self, loss: AbstractLoss, regularizer: AbstractRegularizer, x: PyTree
    ) -> AbstractSubproblem:
        assert has_manifold(regularizer)
        return choice.choose(loss, regularizer, x, self.second_order == "newton")

    def init(
        self,
        problem: Problem,
        prepared: AbstractSubproblem,
        start: Evaluation,
        limits: Limits,
        is_warm: bool,
    ) -> tuple[Problem, Evaluation, Progress[HybridState]]:
        problem, start = least_squares.with_best_fit(problem, start)
        assert has_manifold(problem.regularizer)
        manifold = manifold_of(problem.regularizer, start.x)
        if not prepared.is_primal_dual:
            is_early, budget = (
                prepared.continues_early(problem.regularizer, start.x),
                limits.max_steps,
            )
            problem = continuation.begin(problem, start.gradient, manifold, budget, is_early)
        search = Search(*[_tree.zeros_like(start.x)] * 2) if self.second_order == "cg" else None
        cycle, outcome = switching.first_cycle(start.value), switching.no_outcome(start.value)
        state = HybridState(cycle, outcome, search, prepared.first_memory(problem, start.x))
        progress = Progress(
            manifold=manifold,
            beta=problem.beta,
            prox_tol=tuning.PROX_ACCURACY * problem.beta * _tree.norm(start.gradient),
            steps=jnp.int32(0),
            second_order_steps=jnp.int32(0),
            fault=jnp.asarray(RUNNING),
            phase=jnp.int32(FIRST_ORDER),
            state=state,
            has_duals=jnp.array(False) if prepared.is_primal_dual else None,
        )
        return problem, start, progress

    def advance(
        self,
        problem: Problem,
        prepared: AbstractSubproblem,
        progress: Progress[HybridState],
        last: Assessment,
        limits: Limits,
    ) -> Progress[HybridState]:
        loss = problem.loss
        if isinstance(loss, AbstractLinearLoss) and not loss.has_bounded_curvature:
            # The first guess may be off by any factor by now.
            progress = progress._replace(beta=rough_beta(loss, problem.regularizer, last.at))
        has_newton = affordable.has_second_phase(problem.regularizer, progress)
        is_second = ((progress.phase == SECOND_ORDER) | last.must_enlarge) & has_newton
        steps_left = limits.max_steps - progress.steps
        budget = jnp.where(is_second, 0, steps_left)
        if loss.is_self_concordant:
            # A line search cannot start where R is infinite, so the projection is assessed first.
            is_outside = jnp.isinf(penalty(problem.regularizer, last.at.x))
            is_projected = jnp.any(progress.manifold.point != last.at.x)
            budget = jnp.where(is_outside & is_projected, 0, budget)
        left = limits._replace(max_steps=budget)
        progress = _jax.when(
            budget > 0, lambda p: _inertial_steps(problem, prepared, p, last, left), progress
        )
        if not has_newton:
            return progress
        is_second &= steps_left > 0
        return _jax.when(
            is_second, lambda p: _newton_step(problem, prepared, p, last, is_second), progress
        )

    def plan(
        self,
        problem: Problem,
        progress: Progress[HybridState],
        before: Assessment,
        now: Assessment,
        limits: Limits,
    ) -> tuple[Progress[HybridState], Report]:
        if not affordable.has_second_phase(problem.regularizer, progress):
            return progress, Report(jnp.array(True), jnp.array(False), jnp.array(False))
        (cycle, outcome, search, _), manifold = progress.state, progress.manifold
        eps = _tree.eps(now.at.x)
        gives_up = affordable.gives_up_structure(problem.regularizer, progress)
        can_identify = (search is None) & (manifold.dimension <= tuning.MAX_FACTORISED)
        can_identify &= jnp.logical_not(gives_up)
        is_stationary = termination.is_stationary(
            problem, manifold, before, now, cycle.full_steps, outcome.decrement, outcome.length
        )
        is_stationary |= ~can_identify & termination.is_balanced(now)
        gain = jnp.nan_to_num(before.objective - now.objective, posinf=problem.value_scale)
        seen = Observation(
            gain=gain,
            noise=termination.SUM_ROUNDING * eps * jnp.abs(now.objective),
            dimension=manifold.dimension,
            is_stable=now.is_stable,
            is_short=now.is_short,
            is_converging=(
                termination.is_still_converging(before, now)
                if search is None
                else now.fixed_point > 4 * eps
            ),
            is_stationary=is_stationary,
            is_within_tol=limits.error(now) <= limits.tol,
            is_provisional=problem.is_provisional,
            is_crowded=working_set.is_crowded(problem, now.at.x),
            can_identify=can_identify,
        )
        seen, was_second = _jax.materialise(seen), cycle.newton_steps > 0
        following, is_second = switching.transition(cycle, outcome, seen, search is None)
        if gives_up is not False:
            following = _tree.where(gives_up, switching.next_cycle(cycle), following)
            is_second &= ~gives_up

        newton_gain = jnp.where(was_second & ~outcome.hit_boundary, gain, jnp.inf)
        has_done_all = cycle.is_polishing | (was_second & ~is_second)
        has_done_all |= gives_up | ~affordable.is_worth_polishing(manifold, limits)
        is_finished = termination.is_polished(problem, now, limits, newton_gain, has_done_all)
        progress = progress._replace(
            phase=jnp.where(is_second, SECOND_ORDER, FIRST_ORDER).astype(jnp.int32),
            state=progress.state._replace(cycle=following),
        )
        return progress, Report(is_finished, is_stationary, can_identify)

    def is_direct(self, prepared: AbstractSubproblem) -> bool:
        return prepared.is_direct

    def empty_factorisation(
        self, prepared: AbstractSubproblem, regularizer: AbstractRegularizer
    ) -> PyTree:
        assert has_manifold(regularizer)
        return prepared.empty_factorisation(regularizer)

    def continued(self, progress: Progress[HybridState]) -> Progress[HybridState]:
        # Until the manifold changes, a Newton step follows the solution as λ falls.
        cycle, outcome, search, memory = progress.state
        state = HybridState(switching.next_cycle(cycle), outcome, _tree.zeros_like(search), memory)
        return progress._replace(phase=jnp.int32(SECOND_ORDER), state=state)


def _inertial_steps(
    problem: Problem,
    form: AbstractSubproblem,
    progress: Progress[HybridState],
    last: Assessment,
    left: Limits,
) -> Progress[HybridState]:
    cycle, _, search, _ = progress.state
    stop = switching.inertial_limits(cycle, progress.manifold.dimension, left, problem, last)
    if (gives_up := affordable.gives_up_structure(problem.regularizer, progress)) is not False:
        # Only `tol` is left to reach, and each further digit makes the prox dearer.
        enough = jnp.fmax(stop.reduction, tuning.LOOSE_REDUCTION / jnp.maximum(stop.shortfall, 1))
        stop = stop._replace(reduction=jnp.where(gives_up, enough, stop.reduction))
    run = form.solve(problem, last.at, progress, stop, cycle.is_ill_conditioned)
    full_steps = run.is_minimum.astype(jnp.int32)
    cycle = cycle._replace(inertial_steps=cycle.inertial_steps + run.steps, full_steps=full_steps)
    outcome = switching.Outcome(run.is_settled, jnp.array(False), run.decrement, run.length)
    if form.is_primal_dual:
        # Its duals give the residual and the gap, so a prox would only verify the structure.
        is_verified = affordable.is_worth_polishing(run.manifold, left) & jnp.logical_not(gives_up)
        is_verified &= affordable.has_second_phase(problem.regularizer, progress)
        run = run._replace(
            prox_tol=jnp.where(is_verified | ~problem.has_gap, run.prox_tol, jnp.inf)
        )
    return progress._replace(
        manifold=run.manifold,
        # A linear loss's own guess is good, and cannot be worn down by rounding.
        beta=progress.beta if isinstance(problem.loss, AbstractLinearLoss) else run.beta,
        prox_tol=run.prox_tol,
        steps=progress.steps + run.steps,
        fault=first_of((run.has_diverged, Status.DIVERGED)),
        state=HybridState(cycle, outcome, _tree.zeros_like(search), run.memory),
        has_duals=jax.tree.map(jnp.ones_like, progress.has_duals),
        factorisation=run.factorisation,
    )


def _newton_step(
    problem: Problem,
    form: AbstractSubproblem,
    progress: Progress[HybridState],
    last: Assessment,
    is_wanted: Flag,
) -> Progress[HybridState]:
    (cycle, _, search, memory), manifold = progress.state, progress.manifold
    is_wanted &= ~last.must_enlarge
    # Rounding only matters, and is only worth more products, on a small and difficult system.
    is_cheap = is_wanted & (manifold.dimension <= tuning.CHEAP_DIMENSION)
    care = newton.Care(
        is_wanted=is_wanted,
        refine=is_cheap & last.is_short & (cycle.full_steps > 0),
        correct=is_cheap & (search is None) & switching.is_difficult(cycle, last.is_short),
        max_cg_steps=tuning.MAX_CG_STEPS * cycle.backoff,
    )
    hessian = form.hessian(problem.loss, last.at)
    moved, outcome, search = newton.step(problem, hessian, manifold, last, search, care)
    # Where only a long step could see a better manifold, that step takes the place of Newton's.
    moved = _tree.where(last.must_enlarge, last.stepped, moved)
    outcome = outcome._replace(
        succeeded=outcome.succeeded | last.must_enlarge,
        hit_boundary=outcome.hit_boundary | last.must_enlarge,
    )
    cycle = cycle._replace(
        newton_steps=cycle.newton_steps + 1,
        full_steps=jnp.where(outcome.hit_boundary, 0, cycle.full_steps + 1),
    )
    search = _tree.where(outcome.hit_boundary, _tree.zeros_like(search), search)
    accuracy = tuning.PROX_ACCURACY_AFTER_NEWTON * last.step_length
    return progress._replace(
        manifold=moved,
        prox_tol=jnp.minimum(progress.prox_tol, accuracy),
        steps=progress.steps + 1,
        second_order_steps=progress.second_order_steps + 1,
        state=HybridState(cycle, outcome, search, memory),
        has_duals=_tree.zeros_like(progress.has_duals),
    )
