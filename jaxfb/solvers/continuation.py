"""Continuation: a small λ is reached through a sequence of larger ones (Hale, Yin and Zhang, 2008).

Started cold at a small λ, steps fit the data first and then lose structure at a speed that is
proportional to λ. So they work on F + sR, for a falling factor s. At first s falls at every outer
iteration. Far below λ_max each problem is solved in full, since Newton's method can then follow the
solution, and since the larger λ give dual points that rounding would hide at the small one.
"""

import jax.numpy as jnp
from jaxtyping import PyTree

from jaxfb import _tree
from jaxfb._types import Count, Flag, Scalar
from jaxfb.manifolds.base import AbstractManifold
from jaxfb.regularizers.base import AbstractThresholding, declares
from jaxfb.solvers import tuning
from jaxfb.solvers.duality import penalised_part
from jaxfb.solvers.problem import Assessment, Problem


def begin(
    problem: Problem, gradient: PyTree, manifold: AbstractManifold, max_steps: Count, is_early: Flag
) -> Problem:
    """`problem` with its first factor, which unless it `is_early` is one to solve in full.

    λ_max is judged by the `gradient` at the start, so a good warm start needs no continuation.
    """
    regularizer = problem.regularizer
    if not declares(regularizer, AbstractThresholding):
        return problem
    ratio = regularizer.polar(penalised_part(regularizer, _tree.scale(-1, gradient)), manifold)
    # Below eps² λ_max, R is smaller than the rounding error of F at an exact fit.
    ratio = jnp.where(ratio < _tree.eps(ratio) ** -2, ratio, 1)
    power = jnp.floor(jnp.log(tuning.EASY_FRACTION * ratio) / jnp.log(tuning.SOLVED_RATIO))
    target = jnp.where((power > 0) & has_budget(0, max_steps), tuning.SOLVED_RATIO**power, 1)
    factor = jnp.maximum(jnp.where(is_early, tuning.VIOLATION_SHARE * ratio, 1), target)
    return problem._replace(factor=factor, first_target=target)


def has_budget(steps: Count | int, max_steps: Count) -> Flag:
    """Whether continuation may go on: it leaves half of the budget for the last solve."""
    return (max_steps >= tuning.MIN_CONTINUATION_STEPS) & (2 * steps < max_steps)


def next_factor(problem: Problem, now: Assessment, steps: Count, max_steps: Count) -> Scalar:
    """The factor after the present one; at once 1, if sR is already lost in the rounding of F."""
    factor, target = problem.factor, problem.first_target
    assert target is not None
    goes_on = has_budget(steps, max_steps) & ~(
        factor * now.penalty <= _tree.eps(factor) * now.objective
    )
    after_solve = jnp.where(goes_on, jnp.round(factor / tuning.SOLVED_RATIO), 1)
    share = jnp.fmin(tuning.VIOLATION_SHARE * now.violation, tuning.MAX_FACTOR_SHARE)
    early = jnp.where(tuning.EARLY_BUDGET_RATIO * steps < max_steps, share * factor, 1)
    return jnp.where(
        problem.is_provisional, jnp.maximum(early, target), jnp.maximum(after_solve, 1)
    )
