"""When a solve ends, and with which status. No solver decides its own success."""

from typing import NamedTuple

import jax.numpy as jnp

from jaxfb import _jax, _tree
from jaxfb._status import RUNNING, Status, first_of
from jaxfb._tree import Flag, Scalar
from jaxfb.solvers import long_step
from jaxfb.solvers.backward import BarePoint, has_manifold
from jaxfb.solvers.base import Limits, Progress, Review
from jaxfb.solvers.duality import has_dual
from jaxfb.solvers.inertia import Count
from jaxfb.solvers.problem import Assessment, Problem, objective_noise
from jaxfb.solvers.refinement import refined

_MAX_STALLS, _MIN_WAIT = 4, 50
# Newton's method needs a few steps for each change of structure. Far more means that the precision
# cannot resolve the curvature, and it is only crawling.
_NEWTON_STEPS, _NEWTON_STEPS_PER_ENTRY, _ENTRIES_PER_DIMENSION = 2000, 20, 10


class Records(NamedTuple):
    """The least residual and objective so far.

    Attributes:
        first_step: When they began to be kept.
        step: When either was last beaten.
        stalls: The rounds since then whose steps were short enough for rounding to be the cause.
    """

    residual: Scalar
    objective: Scalar
    first_step: Count
    step: Count
    stalls: Count


class _Ending(NamedTuple):
    """Where a solve stands after a round.

    Attributes:
        is_live: False for a member of a batch that has already ended.
        is_last: Whether it has `stalled` or run out of steps.
        is_suspect: Whether it stalled while it sought the manifold. On a nearly flat objective that
            can leave x far off, however small the errors in the objective.
        retest: Whether a long step must judge the manifold.
    """

    is_live: Flag
    stalled: Flag
    is_last: Flag
    is_suspect: Flag
    retest: Flag


def no_records(like: Scalar, step: Count) -> Records:
    unknown = jnp.full_like(like, jnp.inf)
    return Records(unknown, unknown, step, step, jnp.int32(0))


def updated(
    records: Records,
    problem: Problem,
    progress: Progress,
    now: Assessment,
    review: Review,
    tol: Scalar,
) -> Records:
    """`records` after a round, which beats one only if it is clearly lower."""
    ratio, margin = 0.99, objective_noise(problem, now)
    if has_dual(problem.loss, problem.regularizer):
        # An R at rounding level yields tiny gains for ever.
        ratio = jnp.where(problem.has_gap, ratio, 0.5)
        margin += jnp.where(problem.has_gap, 0, tol / 16) * jnp.abs(now.objective)
    lower = now.objective + margin < records.objective
    beaten = records._replace(
        residual=jnp.minimum(records.residual, now.residual),
        objective=jnp.minimum(records.objective, now.objective),
        step=progress.steps,
        stalls=jnp.int32(0),
    )
    # A run of second-order steps counts only where it ends.
    has_ended = (progress.stage == 0) | review.is_stationary
    stalls = records.stalls + (now.is_short & has_ended).astype(jnp.int32)
    is_record = lower | (now.residual < ratio * records.residual)
    return _tree.where(is_record, beaten, records._replace(stalls=stalls))


def verdict(
    problem: Problem,
    progress: Progress,
    now: Assessment,
    review: Review,
    records: Records,
    limits: Limits,
    is_live: Flag,
) -> tuple[Assessment, Count]:
    """The status after a round, and `now` with any tighter bounds that deciding it took."""
    # An oscillating solver sets no record for a whole period, which grows with the run's length.
    wait = _MIN_WAIT + (records.step - records.first_step) // 2
    waited = jnp.where(
        (records.stalls >= _MAX_STALLS) & now.is_short, progress.steps - records.step, 0
    )
    # A solver that cycles is given as long again to come back to a point that passes.
    stalled, hopeless = waited >= wait, waited >= 2 * wait
    is_crawling = review.can_identify & now.is_short & _is_over_newton_budget(progress)
    stalled, hopeless = stalled | is_crawling, hopeless | is_crawling
    exhausted = progress.steps >= limits.max_steps

    retest = is_live & review.is_stationary
    retest &= long_step.is_needed(problem.regularizer, now, progress.beta, records.stalls > 0)
    is_suspect = stalled & limits.is_default & review.can_identify
    ending = _Ending(is_live, stalled, stalled | exhausted, is_suspect, retest)
    if has_dual(problem.loss, problem.regularizer):
        now, is_far = _with_gap(problem, progress, now, review, records, limits, ending)
        is_certified = problem.has_gap | limits.is_default
    else:
        now, is_far = _without_gap(problem, progress, now, review, records, limits, ending)
        is_certified = jnp.array(False)

    identified = review.identifies(now)
    is_done = review.is_settled & (identified | ~(limits.is_default & review.can_identify))
    is_at_best = now.objective <= records.objective + objective_noise(problem, now)
    accepted = is_done | (stalled & is_at_best) | hopeless
    # At `max_steps`, a small fixed-point residual alone does not show that the point is right.
    accepted |= exhausted & (is_certified | review.is_settled)
    accepted &= identified | ~(is_suspect & is_far)
    finite = jnp.isfinite(now.at.value) & ~jnp.isnan(now.residual) & ~jnp.isnan(now.objective)
    return now, first_of(
        (progress.fault != RUNNING, Status(progress.fault)),
        (~finite, Status.DIVERGED),
        ((limits.error(now) <= limits.tol) & accepted, Status.SUCCESS),
        (hopeless, Status.PRECISION),
        (exhausted, Status.MAX_STEPS),
    )


def _is_over_newton_budget(progress: Progress) -> Flag:
    """The budget grows with the entries that may come and go, which for a sparse x are not all."""
    manifold = progress.manifold
    if isinstance(manifold, BarePoint):
        return jnp.array(False)
    size = min(_tree.size(manifold.point), 2**24)
    entries = jnp.minimum(_ENTRIES_PER_DIMENSION * manifold.dimension, size)
    return progress.second_order_steps > _NEWTON_STEPS + _NEWTON_STEPS_PER_ENTRY * entries


def _with_gap(
    problem: Problem,
    progress: Progress,
    now: Assessment,
    review: Review,
    records: Records,
    limits: Limits,
    ending: _Ending,
) -> tuple[Assessment, Flag]:
    """`now` with the refined gap, if that is due; and whether x is far from the minimiser."""
    (is_live, stalled, is_last, is_suspect, retest), tol = ending, limits.tol
    # The refined gap costs a linear solve, so it waits until the plain one is what falls short.
    stuck = now.is_short & (records.step < progress.steps)
    is_due = is_last | (review.is_settled & now.is_stable & (stuck | (now.residual <= tol)))
    precision = jnp.where(is_last, tol, 0)
    tighter, distance = _jax.when(
        retest | (is_live & (is_suspect | (is_due & (limits.error(now) > tol)))),
        lambda _: refined(problem, progress.manifold, now, precision, retest, records.stalls),
        (now, 0 * tol),
    )
    # The plain gap is the one that users can check, so it stands while it can still fall.
    is_final = stalled | (limits.is_default & review.is_stationary)
    residual = jnp.where(is_final, tighter.residual, now.residual)
    return tighter._replace(residual=residual), distance**2 > tol


def _without_gap(
    problem: Problem,
    progress: Progress,
    now: Assessment,
    review: Review,
    records: Records,
    limits: Limits,
    ending: _Ending,
) -> tuple[Assessment, Flag]:
    """`now` with the errors that stand in for a gap; and whether x may be far off."""

    def retested(now: Assessment) -> Assessment:
        return long_step.retested(problem, progress.manifold, now, now.at.gradient, records.stalls)

    if has_manifold(problem.regularizer):
        now = _jax.when(ending.retest, retested, now)
    # Newton's method vouches for a point whose rounding would hide a short step.
    is_verified = review.can_identify & review.identifies(now)
    # The rounding of a huge x hides the forces along the weak directions that made it huge.
    is_far = now.residual**2 > limits.tol * _tree.eps(now.residual) ** 0.75
    now = now._replace(
        residual=jnp.where(is_verified, now.fixed_point, now.residual),
        # The excess is only an estimate here. When the solver can do no more, √tol is enough.
        excess=jnp.where(ending.is_last, now.excess**2, now.excess),
    )
    return now, is_far
