"""How far a point is from a solution, when a solve ends, and with which status.

No solver decides its own success. After each outer iteration:

1. `assess` measures the fixed-point residual and the duality gap, on the full problem.
2. The solver reports whether it is finished and stationary, by the tests in the second part.
3. `terminate` repeats those measurements more carefully if rounding may have spoilt them, and
   gives the status.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import PyTree

from jaxfb import _jax, _tree
from jaxfb._status import RUNNING, Status, first_of
from jaxfb._types import Count, Flag, Scalar
from jaxfb.manifolds.base import AbstractManifold
from jaxfb.regularizers.base import AbstractBlockSeparable, declares
from jaxfb.regularizers.prox import prox_parts
from jaxfb.solvers import refinement, tuning
from jaxfb.solvers.backward import backward, has_manifold, has_value, penalty
from jaxfb.solvers.base import FIRST_ORDER, Limits, Progress, Report
from jaxfb.solvers.duality import DualProblem, dual_problem
from jaxfb.solvers.features import has_pieces, sparse_predictor
from jaxfb.solvers.problem import Assessment, Evaluation, Problem, evaluate

# The rounding error of a long sum, in units of eps times its terms.
SUM_ROUNDING = 16
# A first-order solver has diverged once its gradient mapping has grown by this factor.
DIVERGENCE = 1e8
# Powers of eps, which are shares of the digits. A relative step of half the digits is short; a
# gradient is balanced to two thirds of them; a fixed-point residual is trusted up to three
# quarters.
_SHORT, _BALANCED, _TRUSTED = 1 / 2, 2 / 3, 3 / 4
# One more Newton step takes an error of `tol` to about this power of it.
_POLISHED = 1.5
# A relative error in Ax that no support or derivative depends on, though float64 could do better.
_ENOUGH = 1e-12
# The factor by which a residual must fall to count as progress, with a gap and without one.
_PROGRESS, _PROGRESS_WITHOUT_GAP = 0.99, 0.5
# A solve has stalled after this many outer iterations, and this many steps, without progress.
_MAX_STALLS, _MIN_WAIT = 4, 50
# The gap of a primal–dual method rises and falls, so it gets this many such waits, and not two.
_PRIMAL_DUAL_WAITS = 8
# Newton's method needs a few steps for each change of structure. Far more means that the precision
# cannot resolve the curvature, and it is only crawling.
_NEWTON_STEPS, _NEWTON_STEPS_PER_ENTRY, _ENTRIES_PER_DIMENSION = 2000, 20, 10
# A long step's forward move over the size of x. It shows any gradient above 8 eps times ∇F.
_LONG_STEP = 1 / 8
# The power of eps of the least move of x that rounding leaves intact.
_VISIBLE = 5 / 6
# A relative gap above the rounding error of float32.
_SUSPECT_GAP = 1e-6
# The error that a user's iterative prox may have, as a share of the forward step or of x.
_INEXACT_PROX = 0.01


# 1. Measuring a point


def assess(
    problem: Problem,
    manifold: AbstractManifold,
    beta: Scalar,
    prox_tol: Scalar,
    lower_bound: Scalar,
    has_duals: Flag | None = None,
) -> Assessment:
    """Judges `manifold.point` by a Forward–Backward step of size `beta`, and by its gap."""
    loss, regularizer, factor, x = problem.loss, problem.regularizer, problem.factor, manifold.point
    at, eps = evaluate(loss, x, sparse_predictor(loss, regularizer, x)), _tree.eps(x)
    unscaled = penalty(regularizer, x)
    scaled, objective = factor * unscaled, at.value + factor * unscaled
    forward = _tree.add_scaled(x, -beta, at.gradient)
    stepped = backward(regularizer, forward, beta * factor, manifold, prox_tol)

    length, size = _tree.norm(_tree.sub(stepped.point, x)), _tree.norm(x)
    noise, scale = eps * size, beta * (problem.gradient_scale + _tree.norm(at.gradient))
    # A step shorter than the rounding of x cannot be seen. With a gap as the judge that is
    # forgiven; without one, nothing smaller can be vouched for.
    fixed_point = jnp.maximum(_relative(length - 2 * noise, scale), eps)
    residual = jnp.maximum(_relative(jnp.maximum(length, noise), scale), eps)
    if dual := dual_problem(loss, regularizer):
        gradient_scale = jnp.where(problem.is_penalised, problem.gradient_scale, jnp.inf)
        guide = stepped if has_duals is None else _tree.where(has_duals, manifold, stepped)
        found = dual.gap(x, at.predictor, at.gradient, guide, gradient_scale, factor)
        gap = jnp.minimum(found.total, _excess_loss(problem, at) + scaled)
        # No sR is below R, so a bound for F + R holds at any continuation factor.
        lower_bound, violation = jnp.maximum(lower_bound, found.lower_bound), found.violation
        suboptimality = _relative(jnp.minimum(gap, objective - lower_bound), objective)
        value_scale = jnp.maximum(problem.value_scale, objective)
        certified = jnp.maximum(fixed_point, _relative(gap, value_scale))
        # If ‖x‖ is large against β‖∇F(0)‖, cond(A)² may exceed 1/eps, and ∇F is unreliable.
        without_gap = residual + _relative(noise, scale) ** 2 / eps**_TRUSTED
        # R may be too weak to show in a step, and still have much to gain along all of x.
        unseen = jnp.minimum(jnp.maximum(length, noise) / beta * size, scaled)
        without_gap = jnp.maximum(without_gap, _relative(unseen, value_scale))
        residual = jnp.where(problem.has_gap, certified, jnp.minimum(certified, without_gap))
    else:
        if not has_value(regularizer):
            # At a solution this is R(x) for a norm, and a measure of its pull for any other R.
            scaled = jnp.abs(_tree.dot(at.gradient, x))
        # What R could gain if the gradient mapping, less rounding, held over a move as long as x.
        gain = jnp.minimum((fixed_point - 4 * eps) * scale / beta * size, scaled)
        suboptimality = _relative(gain, jnp.maximum(jnp.abs(objective), scaled))
        violation = jnp.ones_like(gain)
    return Assessment(
        at=at,
        penalty=unscaled,
        objective=objective,
        stepped=stepped,
        is_stable=stepped.same_as(manifold),
        must_enlarge=jnp.array(False),
        step_length=length,
        is_short=length <= eps**_SHORT * (size + scale),
        fixed_point=fixed_point,
        riemannian_gradient=_tree.max_abs(manifold.objective_gradient(at.gradient, factor)),
        residual=residual,
        suboptimality=suboptimality,
        lower_bound=lower_bound,
        violation=violation,
    )


def objective_noise(problem: Problem, objective: Scalar) -> Scalar:
    """The objective's rounding error. That of Ax is relative to y, and can exceed its own."""
    size, constant = jnp.abs(objective), problem.loss.constant
    size = size if constant is None else size + jnp.abs(constant)
    return SUM_ROUNDING * _tree.eps(size) * (size + jnp.sqrt(size) * jnp.sqrt(problem.noise_scale))


def _excess_loss(problem: Problem, at: Evaluation) -> Scalar:
    """A bound on F(x) − min F. No R with a dual is below 0, so with R(x) it makes a gap."""
    if problem.best_fit is None:
        return at.value
    predictor, error = problem.best_fit
    # Taken as a difference of two values of F, it would drown in their rounding.
    return jnp.fmin(at.value, problem.loss.secant(at.x, at.predictor, predictor) / 2 + error)


def _relative(size: Scalar, scale: Scalar) -> Scalar:
    """size / scale, which is 0 for no size at all and never small because of an overflow."""
    return jnp.where(size <= 0, 0, jnp.where(jnp.isfinite(scale), size / scale, jnp.nan))


# 2. What a solver reports


def is_balanced(now: Assessment) -> Flag:
    """Whether the gradients of F and R cancel along the manifold."""
    limit = _tree.eps(now.objective) ** _BALANCED * _tree.max_abs(now.at.gradient)
    return now.riemannian_gradient <= limit


def is_still_converging(before: Assessment, now: Assessment) -> Flag:
    return now.riemannian_gradient < before.riemannian_gradient / 2


def is_stationary(
    problem: Problem,
    manifold: AbstractManifold,
    before: Assessment,
    now: Assessment,
    full_steps: Count,
    decrement: Scalar,
    direction_length: Scalar,
) -> Flag:
    """Whether some `full_steps` of Newton's method in a row have minimised F + R on the manifold.

    A small gradient can hide a long way to go along a weak column, and rounding can make a large
    one. The `decrement` of the last step, what its quadratic model promised, depends on no units.
    But it can vanish beside the objective while x still converges.
    """
    eps, noise_scale = _tree.eps(decrement), problem.noise_scale
    limit = eps**_BALANCED * problem.factor * _tree.max_abs(manifold.gradient())
    limit += SUM_ROUNDING * eps * _tree.max_abs(now.at.gradient)
    # Each further step that gets nowhere is evidence of a larger rounding error in Ax.
    rounding = refinement.ROUNDING * eps * _tree.as_real(full_steps - 1, decrement)
    is_negligible = decrement <= eps * jnp.abs(now.objective) + rounding**2 * noise_scale
    # The first step of a run is not refined, and may understate the decrement.
    is_spent = (full_steps > 1) & is_negligible & now.is_short & ~is_still_converging(before, now)
    if dual_problem(problem.loss, problem.regularizer):
        # With a λ at rounding level, even a long way towards the minimiser gains next to nothing.
        is_near = direction_length <= eps ** (_BALANCED / 2) * _tree.norm(manifold.point)
        is_spent &= is_near | problem.has_gap | (now.penalty == 0)
    # An unrefined step leaves (eps · cond K)² of its decrement. K's eigenvalues reach from about
    # 1/β down to the curvature along the step. If that is too much, a second step must remove it.
    condition = direction_length / problem.beta * direction_length / (2 * decrement)
    error = (refinement.ROUNDING * eps * condition) ** 2 * jnp.abs(decrement)
    is_accurate = (direction_length == 0) | (error <= max(eps, _ENOUGH) ** 2 * noise_scale)
    has_arrived = (full_steps > jnp.where(is_accurate, 0, 1)) | (manifold.dimension == 0)
    x, regularizer = manifold.point, problem.regularizer
    assert has_manifold(regularizer)
    if not (
        problem.loss.is_quadratic and (regularizer.is_polyhedral(x) or has_pieces(regularizer, x))
    ):
        # A model that is not exact leaves part of a long step, which weak directions can hide.
        is_small = decrement <= max(eps, _ENOUGH) ** _TRUSTED * jnp.abs(now.objective)
        has_arrived &= is_small | (manifold.dimension == 0)
    return is_spent | ((now.riemannian_gradient <= limit) & has_arrived)


def is_polished(
    problem: Problem, now: Assessment, limits: Limits, newton_gain: Scalar, has_done_all: Flag
) -> Flag:
    """Whether a point within `tol` needs no more Newton steps, which derivatives would gain from.

    Args:
        newton_gain: What the last step gained, if it was a full Newton step; otherwise infinite.
        has_done_all: Whether Newton's method has had its step from within `tol`, or has given up.
    """
    tol, is_certified = limits.tol, problem.has_gap
    if dual_problem(problem.loss, problem.regularizer):
        is_certified |= limits.is_default | (now.objective <= tol * problem.value_scale)
    is_fine = now.fixed_point <= tol**_POLISHED
    # Without a gap a small gradient proves little, so there the steps must also stop gaining.
    is_spent = newton_gain <= tol**_POLISHED * problem.value_scale
    return jnp.where(is_certified, is_fine | has_done_all, is_fine & is_spent)


# 3. The verdict


class Records(NamedTuple):
    """The least residual and objective so far.

    Attributes:
        first_step: When they began to be kept.
        step: When either was last beaten.
        stalls: The outer iterations since then that rounding may have held up.
    """

    residual: Scalar
    objective: Scalar
    first_step: Count
    step: Count
    stalls: Count


class _Asked(NamedTuple):
    """Whether to refine the dual point; to take a long step; and if this is the last chance."""

    refine: Flag
    retest: Flag
    is_last: Flag


def no_records(like: Scalar, step: Count) -> Records:
    unknown = jnp.full_like(like, jnp.inf)
    return Records(unknown, unknown, step, step, jnp.int32(0))


def terminate(
    problem: Problem,
    progress: Progress,
    now: Assessment,
    report: Report,
    records: Records,
    limits: Limits,
    is_live: Flag,
) -> tuple[Assessment, Records, Count]:
    """`now` with any tighter bounds that the decision took, the new records, and the status.

    Unless the point `is_live`, its status will be ignored, so nothing costly is done for it.
    """
    tol, dual = limits.tol, dual_problem(problem.loss, problem.regularizer)
    records = _updated(records, problem, progress, now, report, limits)
    stalled, hopeless = _jax.materialise(_stall(records, progress, now, report))
    exhausted = progress.steps >= limits.max_steps
    is_last = stalled | exhausted
    # On a nearly flat objective, a stall can leave x far off, however small its errors look.
    is_suspect = stalled & limits.is_default & report.can_identify
    is_blind, is_doubted = _doubts_about_manifold(problem, progress, now, records)
    retest = is_live & report.is_stationary & (is_blind | is_doubted)

    if dual:
        # The refined gap costs a linear solve, so it waits until the plain one is what falls short.
        is_stuck = now.is_short & (records.step < progress.steps)
        is_near = (now.residual <= tol) & (report.can_identify | (progress.phase == FIRST_ORDER))
        # On a large manifold it could cost far more than all of a small `max_steps`.
        is_cut_short = exhausted & (progress.manifold.dimension <= tuning.MAX_FACTORISED)
        is_due = (
            stalled | is_cut_short | (report.is_finished & now.is_stable & (is_stuck | is_near))
        )
        is_rough = limits.error(now) > tol
        refine = (is_live & (is_suspect | (is_due & is_rough))) | (retest & (is_blind | is_rough))
        asked = _jax.materialise(_Asked(refine, retest, is_last))
        tighter, distance = _jax.when(
            asked.refine | asked.retest,
            lambda _: _refined(problem, dual, progress.manifold, now, records, tol, asked),
            (now, jnp.zeros_like(tol)),
        )
        # The plain gap is the one that users can check, so it stands while it can still fall.
        is_final = stalled | (limits.is_default & report.is_stationary)
        now = tighter._replace(residual=jnp.where(is_final, tighter.residual, now.residual))
        # Among exact fits R chooses. If it is lost in the rounding of F(0), no step shows how far.
        is_lost = now.objective <= refinement.ROUNDING * _tree.eps(tol) * problem.value_scale
        is_far = (distance**2 > tol) | (is_lost & (now.penalty > now.at.value))
        is_certified = problem.has_gap | limits.is_default
    else:
        if has_manifold(problem.regularizer):
            manifold, gradient = progress.manifold, now.at.gradient
            now = _jax.when(
                retest, lambda a: _long_step(problem, manifold, a, gradient, records), now
            )
        # The rounding of a huge x hides the gradient along the weak directions that made it huge.
        is_far, is_certified = now.residual**2 > tol * _tree.eps(tol) ** _TRUSTED, False
        # Newton's method vouches for a point whose rounding would hide a short step.
        is_verified = report.can_identify & is_identified(report, now)
        now = now._replace(
            residual=jnp.where(is_verified, now.fixed_point, now.residual),
            # This is only an estimate. When the solver can do no more, √tol is enough.
            suboptimality=jnp.where(is_last, now.suboptimality**2, now.suboptimality),
        )

    identified = is_identified(report, now)
    accepted = report.is_finished & (identified | ~(limits.is_default & report.can_identify))
    is_at_best = now.objective <= records.objective + objective_noise(problem, now.objective)
    accepted |= (stalled & is_at_best) | hopeless
    # At `max_steps`, a gap can certify the point; a small fixed-point residual alone does not.
    accepted |= exhausted & (report.is_finished | is_certified)
    accepted &= identified | ~(is_suspect & is_far)
    is_finite = jnp.isfinite(now.at.value) & ~jnp.isnan(now.residual) & ~jnp.isnan(now.objective)
    is_solved = is_live & (limits.error(now) <= tol) & accepted
    status = first_of(
        (progress.fault != RUNNING, Status(progress.fault)),
        (~is_finite, Status.DIVERGED),
        (_misuses_step(problem, progress, now, tol, is_solved), Status.INVALID_REGULARIZER),
        (is_solved, Status.SUCCESS),
        (is_live & hopeless, Status.PRECISION),
        (exhausted, Status.MAX_STEPS),
    )
    return now, records, status


def is_identified(report: Report, now: Assessment) -> Flag:
    """Whether the point is stationary on a manifold that a step on the full problem keeps."""
    return report.is_stationary & now.is_stable


def _misuses_step(
    problem: Problem, progress: Progress, now: Assessment, tol: Scalar, is_solved: Flag
) -> Flag | bool:
    """Whether x passes for a solution only because a user's function is no prox of γR.

    With a true prox, a Forward–Backward step of half the size moves x no further (Beck, 2017,
    Theorem 10.9). A function that ignores γ moves it by about as much as the forward step does.
    """
    if not prox_parts(problem.regularizer):
        return False
    x, gradient, half = now.at.x, now.at.gradient, progress.beta / 2
    stepped = backward(problem.regularizer, _tree.add_scaled(x, -half, gradient), half)
    forward, size = half * _tree.norm(gradient), _tree.norm(x)
    slack = _INEXACT_PROX * jnp.minimum(forward, size) + tol * forward
    slack += SUM_ROUNDING * _tree.eps(x) * (forward + size)
    return is_solved & (_tree.norm(_tree.sub(stepped.point, x)) > now.step_length + slack)


def _updated(
    records: Records,
    problem: Problem,
    progress: Progress,
    now: Assessment,
    report: Report,
    limits: Limits,
) -> Records:
    """`records` after an outer iteration, which beats one only if it is clearly lower."""
    ratio, margin, tol = _PROGRESS, objective_noise(problem, now.objective), limits.tol
    # Dual variables go on raising the lower bound after x has come to rest.
    residual = now.residual if progress.has_duals is None else limits.error(now)
    if dual_problem(problem.loss, problem.regularizer):
        # An R at rounding level yields tiny gains for ever.
        ratio = jnp.where(problem.has_gap, ratio, _PROGRESS_WITHOUT_GAP)
        margin += jnp.where(problem.has_gap, 0, tol / SUM_ROUNDING) * jnp.abs(now.objective)
    beaten = records._replace(
        residual=jnp.minimum(records.residual, residual),
        objective=jnp.minimum(records.objective, now.objective),
        step=progress.steps,
        stalls=jnp.int32(0),
    )
    # A run of second-order steps counts only where it ends.
    has_ended = (progress.phase == FIRST_ORDER) | report.is_stationary
    stalls = records.stalls + (now.is_short & has_ended).astype(jnp.int32)
    is_record = (now.objective + margin < records.objective) | (residual < ratio * records.residual)
    return _tree.where(_jax.materialise(is_record), beaten, records._replace(stalls=stalls))


def _stall(
    records: Records, progress: Progress, now: Assessment, report: Report
) -> tuple[Flag, Flag]:
    """Whether the solve has stalled; and whether it has had as long again to do better."""
    # An oscillating solver sets no record for a whole period, which grows with the run's length.
    wait = _MIN_WAIT + ((records.step - records.first_step) >> 1)
    waited = jnp.where(records.stalls >= _MAX_STALLS, progress.steps - records.step, 0)
    # Newton's budget grows with the entries that may come and go, which for a sparse x are not all.
    size = min(_tree.size(now.at.x), 2**24)
    entries = jnp.minimum(_ENTRIES_PER_DIMENSION * progress.manifold.dimension, size)
    is_crawling = report.can_identify & (
        progress.second_order_steps > _NEWTON_STEPS + _NEWTON_STEPS_PER_ENTRY * entries
    )
    last = 2 if progress.has_duals is None else _PRIMAL_DUAL_WAITS
    stalled, hopeless = (now.is_short & (is_crawling | (waited >= k * wait)) for k in (1, last))
    return stalled, hopeless


def _refined(
    problem: Problem,
    dual: DualProblem,
    manifold: AbstractManifold,
    now: Assessment,
    records: Records,
    tol: Scalar,
    asked: _Asked,
) -> tuple[Assessment, Scalar]:
    """`now`, with the bounds that the refined dual point gives wherever they are tighter; and the
    length of the Newton step over that of x, unless rounding in x explains the step.

    The suboptimality leaves out what F gains from rounding errors in x. At the last chance it also
    leaves out all of F where the objective is below tol² F(0). Nothing of R's share is left out.
    """
    loss, at, factor = dual.loss, now.at, problem.factor
    rounding, scaled = refinement.ROUNDING * _tree.eps(at.x), factor * now.penalty
    point, step, norms = refinement.refine(loss, manifold, at, factor, asked.refine)
    left = _tree.max_abs(manifold.objective_gradient(point.gradient, factor))
    now = _jax.when(
        asked.retest & (left <= 2 * now.riemannian_gradient),
        lambda now: _long_step(problem, manifold, now, point.gradient, records),
        now,
    )
    scale = _tree.norm(point.gradient) + _tree.norm(at.gradient)
    gap = dual.gap_at(at.x, at.predictor, point, now.stepped, scale, factor)

    # Rounding errors in x, and those in Ax.
    size = _tree.norm(_tree.scale(norms, at.x)), loss.predictor_size(at.predictor)
    error = rounding * jnp.hypot(*size)
    floor = error**2 / 2
    decrement = -_tree.dot(manifold.objective_gradient(at.gradient, factor), step) / 2
    is_real = jnp.minimum(decrement, now.objective) > 4 * floor
    distance = jnp.where(is_real, _relative(_tree.norm(step), _tree.norm(at.x)), 0)
    is_exact_fit = asked.is_last & (now.objective <= tol**2 * problem.value_scale)
    floor += jnp.where(is_exact_fit, at.value, 0)
    # An x that is still changing its structure may be far off behind a loss of that size.
    floor = jnp.where(now.is_stable, floor, jnp.fmin(floor, rounding**1.5 * problem.value_scale))
    beyond_rounding = jnp.minimum(
        jnp.maximum(gap.of_loss - floor, 0) + gap.of_penalty,
        jnp.maximum(_excess_loss(problem, at) - floor, 0) + scaled,
    )
    beyond_rounding -= error * refinement.dual_size(loss, at.predictor)
    suboptimality = _relative(beyond_rounding, jnp.maximum(now.objective - floor, scaled))
    certified = _relative(gap.total, jnp.maximum(problem.value_scale, now.objective))
    now = now._replace(
        residual=jnp.fmin(now.residual, jnp.maximum(now.fixed_point, certified)),
        suboptimality=jnp.fmin(now.suboptimality, suboptimality),
        lower_bound=jnp.fmax(now.lower_bound, gap.lower_bound),
    )
    return now, distance


def _doubts_about_manifold(
    problem: Problem, progress: Progress, now: Assessment, records: Records
) -> tuple[Flag, Flag]:
    """Whether the usual step may be blind to a better manifold; whether the gap hints at one."""
    if declares(problem.regularizer, AbstractBlockSeparable):
        # The shortest move from 0 shows, but so does the rounding error of the gradient.
        return (records.stalls > 0) & ~is_balanced(now), jnp.array(False)
    longest = _step_as_long_as(now.at.x, now.at.gradient)
    is_too_short = progress.beta < _tree.eps(longest) ** (1 - _BALANCED) * longest
    return is_too_short, now.suboptimality > _SUSPECT_GAP


def _long_step(
    problem: Problem,
    manifold: AbstractManifold,
    now: Assessment,
    gradient: PyTree,
    records: Records,
) -> Assessment:
    """`now`, as a long Forward–Backward step along `gradient` judges it.

    A step of length β shows a gradient only if it moves x by more than the rounding of x, so flat
    runs, ties and ranks would look optimal under any weak one. But a minimiser is a fixed point for
    every step length. If the step leaves the manifold, `stepped` is close to x on the larger one.
    """
    x, factor, eps = manifold.point, problem.factor, _tree.eps(manifold.point)
    gradient = _tree.sub(gradient, manifold.objective_gradient(gradient, factor))
    # A move that rounding leaves intact, and that hardly changes the objective. Each stall suggests
    # that rounding undid it after all, and doubles it.
    growth = 2 ** _tree.as_real(records.stalls, x)
    visible = jnp.minimum(eps**_VISIBLE * growth, eps**_BALANCED) * _tree.max_abs(x)

    def step(
        count: Count, state: tuple[Scalar, AbstractManifold]
    ) -> tuple[Scalar, AbstractManifold]:
        gamma, previous = state
        z = _tree.add_scaled(x, -gamma, gradient)
        stepped = backward(problem.regularizer, z, gamma * factor, previous)
        cut = jnp.fmin(visible / _tree.max_abs(_tree.sub(stepped.point, x)), 1)
        stepped = _tree.where((count > 0) & stepped.same_as(manifold), previous, stepped)
        return gamma * jnp.where(count == 0, cut**0.5, cut), stepped

    # The first step gives the verdict. Two shorter ones come as close to x as still shows it.
    has_zeros = declares(problem.regularizer, AbstractBlockSeparable)
    gamma = problem.beta if has_zeros else long_step_size(x, gradient)
    _, stepped = jax.lax.fori_loop(0, 3, step, (gamma, now.stepped))
    is_stable = stepped.same_as(manifold)
    # If the usual step leaves a support too, the solver can see its own way. A second stall shows
    # that it cannot: rounding hides the new entry from its first phase.
    must_enlarge = ~is_stable & (now.is_stable | (not has_zeros) | (records.stalls > 1))
    return now._replace(stepped=stepped, is_stable=is_stable, must_enlarge=must_enlarge)


def long_step_size(x: PyTree, gradient: PyTree) -> Scalar:
    """A step along `gradient` that the rounding of x does not blur."""
    return _LONG_STEP * _step_as_long_as(x, gradient)


def _step_as_long_as(x: PyTree, gradient: PyTree) -> Scalar:
    return jnp.minimum(_tree.max_abs(x) / _tree.unit(gradient), jnp.finfo(_tree.dtype(x)).max)
