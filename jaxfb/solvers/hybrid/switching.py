"""When `Hybrid` changes between inertial and Newton steps. These are functions of scalars alone.

Whichever kind lowers the objective faster for its cost gets the time. On a well-conditioned problem
that means one Newton step at the end. On an ill-conditioned one it means an active-set method, in
which inertial steps propose features and Newton steps drop the wrong ones, as in FPC_AS (Wen, Yin,
Goldfarb and Zhang, 2010).
"""

from typing import NamedTuple

import jax.numpy as jnp

from jaxfb import _jax, _tree
from jaxfb._types import Count, Flag, Scalar
from jaxfb.solvers import tuning
from jaxfb.solvers.base import Limits
from jaxfb.solvers.hybrid.inertial import Stop
from jaxfb.solvers.problem import Assessment, Problem


class Cycle(NamedTuple):
    """The switching state. A cycle is some inertial steps, and then some Newton steps.

    Attributes:
        backoff: A factor on the inertial steps to take before trying Newton's.
        is_ill_conditioned: Whether inertial steps once let in far more features than Newton's kept.
        inertial_steps, inertial_gain: Those of this cycle, and how far they lowered the objective.
        newton_steps, newton_gain: The same for the Newton steps.
        full_steps: How many of the latest Newton steps did not meet the boundary of the manifold.
        is_polishing: Whether the present Newton step began at a point already within `tol`.
    """

    backoff: Count
    is_ill_conditioned: Flag
    inertial_steps: Count
    inertial_gain: Scalar
    newton_steps: Count
    newton_gain: Scalar
    full_steps: Count
    is_polishing: Flag


class Outcome(NamedTuple):
    """What the last steps did. All but the first describe the last Newton step.

    Attributes:
        succeeded: Whether inertial steps settled on a manifold, or a Newton step moved.
        hit_boundary: Whether it ended on another manifold.
        decrement: What its quadratic model promised.
        length: That of its direction.
    """

    succeeded: Flag
    hit_boundary: Flag
    decrement: Scalar
    length: Scalar


class Observation(NamedTuple):
    """What is known of the new point.

    Attributes:
        gain, noise: How far the objective fell, and its rounding error.
        is_stable, is_short: As in `Assessment`.
        is_converging: Whether second-order steps are still reducing the gradient.
        is_provisional: Whether continuation is about to replace the problem.
        is_crowded: Whether x has too many nonzero features for inertial steps to go on.
    """

    gain: Scalar
    noise: Scalar
    dimension: Count
    is_stable: Flag
    is_short: Flag
    is_converging: Flag
    is_stationary: Flag
    is_within_tol: Flag
    is_provisional: Flag
    is_crowded: Flag
    can_identify: Flag


def first_cycle(like: Scalar) -> Cycle:
    none, nothing, no = jnp.int32(0), jnp.zeros_like(like), jnp.array(False)
    return Cycle(jnp.int32(1), no, none, nothing, none, nothing, none, no)


def next_cycle(cycle: Cycle) -> Cycle:
    fresh = first_cycle(cycle.inertial_gain)
    return fresh._replace(backoff=cycle.backoff, is_ill_conditioned=cycle.is_ill_conditioned)


def no_outcome(like: Scalar) -> Outcome:
    return Outcome(jnp.array(False), jnp.array(False), jnp.zeros_like(like), jnp.zeros_like(like))


def transition(
    cycle: Cycle, outcome: Outcome, seen: Observation, is_newton: bool = True
) -> tuple[Cycle, Flag]:
    """The new switching state, and whether a second-order step comes next.

    That step is conjugate gradient's unless it `is_newton`.
    """
    was_second, cost = cycle.newton_steps > 0, _newton_cost(seen.dimension)
    cycle = cycle._replace(
        inertial_gain=cycle.inertial_gain + jnp.where(was_second, 0, seen.gain),
        newton_gain=cycle.newton_gain + jnp.where(was_second, seen.gain, 0),
    )
    # What inertial steps gained in the time of one Newton step.
    rival = cycle.inertial_gain * _tree.as_real(cost, seen.gain)
    rival /= _tree.as_real(cycle.inertial_steps + 1, rival)
    has_paid = cycle.newton_gain > jnp.maximum(
        rival * _tree.as_real(cycle.newton_steps, rival), seen.noise
    )
    is_cheap = seen.dimension <= jnp.where(seen.is_crowded, 2, 1) * tuning.CHEAP_DIMENSION

    # After inertial steps: begin if the manifold stands still, or if they can do no more.
    is_overdue = cycle.inertial_steps >= tuning.OVERDUE * cycle.backoff * cost
    is_lost = seen.can_identify & seen.is_short & (seen.gain <= seen.noise)
    is_ready = (
        (outcome.succeeded & seen.is_stable) | is_overdue | cycle.is_ill_conditioned | is_lost
    )
    # At a tiny λ they hardly drop features at all, and would go on to fill the working set.
    begins = (is_ready | seen.is_within_tol) & ~seen.is_provisional | (seen.is_crowded & is_cheap)

    # After a step to the boundary: go on dropping features, unless that is dear and does not pay.
    keeps_dropping = has_paid | is_cheap | (cycle.newton_steps < 2 * cycle.backoff)

    # After a full step: go on while it converges on the right manifold. On any other, finish only
    # if inertial steps would gain less, or would be lost in rounding.
    if is_newton:
        is_converging = seen.is_converging | (seen.gain > seen.noise)
    else:
        is_converging = seen.is_converging & (
            cycle.newton_steps < tuning.OVERDUE * cycle.backoff * cost
        )
    is_faster = is_difficult(cycle, seen.is_short) & (seen.gain > jnp.maximum(rival, seen.noise))
    is_needed = is_faster | (seen.is_short & (cycle.full_steps < tuning.MAX_FULL_STEPS))
    keeps_converging = (is_converging & (seen.is_stable | seen.is_within_tol)) | (
        seen.can_identify & ~seen.is_stationary & is_needed
    )

    goes_on = outcome.succeeded & jnp.where(outcome.hit_boundary, keeps_dropping, keeps_converging)
    is_second = _jax.materialise(jnp.where(was_second, goes_on, begins))

    # At the end of a cycle, Newton's method gets its next turn sooner if this one paid.
    is_long = tuning.LONG_RUN * (cycle.newton_steps - tuning.LONG_RUN) > seen.dimension
    is_ill_conditioned = cycle.is_ill_conditioned | (is_newton & is_long)
    limit = jnp.where(is_ill_conditioned, tuning.MAX_ILL_CONDITIONED_BACKOFF, tuning.MAX_BACKOFF)
    backoff = jnp.where(has_paid, cycle.backoff >> 1, 2 * cycle.backoff).clip(1, limit)
    ended = next_cycle(cycle._replace(backoff=backoff, is_ill_conditioned=is_ill_conditioned))
    cycle = cycle._replace(is_polishing=seen.is_within_tol & is_second)
    return _tree.where(_jax.materialise(was_second & ~is_second), ended, cycle), is_second


def is_difficult(cycle: Cycle, is_short: Flag) -> Flag:
    """Whether anything suggests that the problem is ill-conditioned."""
    return cycle.is_ill_conditioned | (cycle.backoff > 1) | is_short


def inertial_limits(
    cycle: Cycle, dimension: Count, left: Limits, problem: Problem, last: Assessment
) -> Stop:
    cost, budget = _newton_cost(dimension), left.max_steps
    # Neither a provisional problem nor an inexact model of F is worth solving accurately.
    is_rough = problem.is_provisional | problem.loss.is_self_concordant
    reduction = jnp.where(is_rough, tuning.LOOSE_REDUCTION, tuning.REDUCTION)
    return Stop(
        patience=tuning.PATIENCE * cycle.backoff + cost // tuning.WAITING_RATIO,
        max_steps=jnp.minimum(
            budget, tuning.MIN_STEP_LIMIT + tuning.STEP_LIMIT * cycle.backoff * cost
        ),
        reduction=_tree.as_real(reduction, problem.beta),
        shortfall=jnp.fmin(left.error(last), 1) / left.tol,
    )


def _newton_cost(dimension: Count) -> Count:
    """In inertial steps."""
    return tuning.NEWTON_COST + jnp.minimum(dimension, tuning.MAX_COSTED_DIMENSION)
