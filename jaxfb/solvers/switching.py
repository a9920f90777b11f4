"""When `Hybrid` changes between first- and second-order steps, and when it may stop.

Whichever kind lowers the objective faster for its cost gets the time. On a well-conditioned problem
that means one Newton step at the end. On an ill-conditioned one it means an active-set method:
inertial steps propose entries, and Newton steps shed the wrong ones.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp

from jaxfb import _tree
from jaxfb._tree import Flag, Scalar
from jaxfb.solvers.base import Limits, Review
from jaxfb.solvers.burst import Plan
from jaxfb.solvers.duality import has_dual
from jaxfb.solvers.inertia import Count
from jaxfb.solvers.problem import Assessment, Problem
from jaxfb.solvers.tangent_system import CHEAP_DIMENSION, MAX_FACTORISED

_MAX_EFFORT, _MAX_WARY_EFFORT = 16, 2
_LONG_CHAIN = 16
_MAX_LANDINGS = 8
# A relative error in Ax that no support or derivative depends on, though float64 could do better.
_ENOUGH = 1e-12


class Ledger(NamedTuple):
    """The record of the current cycle: some first-order rounds, then some second-order steps.

    Attributes:
        effort: A factor on the first-order steps to take before trying second-order ones.
        wary: Whether inertial steps have once let in far more entries than Newton's then kept.
        waited, first_gain: The first-order steps, and how far they lowered the objective.
        chain, second_gain: The same for the second-order steps.
        landings: The latest run of second-order steps that met no edge.
        decrement: What the quadratic model promised of the last second-order step.
        error: How much of that the rounding in its linear solve may have left to gain.
        settled: Whether the last round did what it set out to do.
        shrank: Whether it was a second-order step that ended on a smaller manifold.
        polishing: Whether it was a second-order step from a point already within `tol`.
    """

    effort: Count
    wary: Flag
    waited: Count
    first_gain: Scalar
    chain: Count
    second_gain: Scalar
    landings: Count
    decrement: Scalar
    error: Scalar
    settled: Flag
    shrank: Flag
    polishing: Flag


def open_ledger(like: Scalar) -> Ledger:
    none, nothing, no = jnp.int32(0), jnp.zeros_like(like), jnp.array(False)
    return Ledger(
        jnp.int32(1), no, none, nothing, none, nothing, none, nothing, nothing, no, no, no
    )


def is_ill_conditioned(ledger: Ledger, now: Assessment) -> Flag:
    return ledger.wary | (ledger.effort > 1) | now.is_short


def plan_burst(ledger: Ledger, dimension: Count, budget: Count) -> Plan:
    price = _price(dimension)
    return Plan(
        patience=8 * ledger.effort + price // 12,
        max_steps=jnp.minimum(budget, 100 + 2 * ledger.effort * price),
        # Single precision resolves no more than this from one anchor.
        reduction=jnp.full_like(ledger.first_gain, 1e-4),
    )


def decide(
    ledger: Ledger,
    problem: Problem,
    before: Assessment,
    now: Assessment,
    *,
    manifold: Any,
    at_target: Flag,
    crowded: Flag | bool,
    newton: bool,
    limits: Limits,
) -> tuple[Ledger, Flag, Review]:
    """The new ledger; whether the next round is second-order; what to tell the driver.

    Args:
        at_target: Whether the last inertial steps used R itself, and not a stronger multiple.
        crowded: Whether x has too many nonzero rows for inertial steps to go on.
        newton: Whether second-order steps are Newton's, and not conjugate gradient's.
    """
    tol, stable, dimension = limits.tol, now.is_stable, manifold.dimension
    was_second, within_tol, eps = ledger.chain > 0, limits.error(now) <= tol, _tree.eps(tol)
    gain = jnp.nan_to_num(before.objective - now.objective, posinf=problem.value_scale)
    first_gain = ledger.first_gain + jnp.where(was_second, 0, gain)
    second_gain = ledger.second_gain + jnp.where(was_second, gain, 0)
    price, noise = _price(dimension), 16 * eps * jnp.abs(now.objective)
    cost_ratio = _tree.as_real(ledger.chain * price, tol) / _tree.as_real(ledger.waited + 1, tol)
    paid_off = second_gain > jnp.maximum(first_gain * cost_ratio, noise)

    overdue = ledger.waited >= 4 * ledger.effort * price
    is_cheap = dimension <= jnp.where(crowded, 2 * CHEAP_DIMENSION, CHEAP_DIMENSION)
    is_ready = (ledger.settled & stable) | overdue | ledger.wary
    # At a tiny λ inertial steps hardly shed at all, and would go on to fill every row.
    begin = (at_target & is_ready) | (crowded & is_cheap) | within_tol
    can_identify = newton & (dimension <= MAX_FACTORISED)
    begin |= at_target & can_identify & now.is_short & (gain <= noise)
    steadier = now.slope < 0.5 * before.slope
    stationary = _is_stationary(ledger, problem, manifold, now, steadier)
    stationary |= ~can_identify & now.is_stationary
    shedding = paid_off | is_cheap | (ledger.chain < 2 * ledger.effort)
    if newton:
        converging = steadier | (gain > noise)
    else:
        converging = (ledger.chain < 4 * ledger.effort * price) & (now.fixed_point > 4 * eps)
    # Where inertial steps gain less, or are lost in rounding, Newton's finish on their manifold.
    first_order_gain = first_gain * cost_ratio / _tree.as_real(ledger.chain, tol)
    is_faster = is_ill_conditioned(ledger, now) & (gain > jnp.maximum(first_order_gain, noise))
    is_lost = now.is_short & (ledger.landings < _MAX_LANDINGS)
    unfinished = can_identify & ~stationary & (is_lost | is_faster)
    converging = (converging & (stable | within_tol)) | unfinished
    carry_on = jnp.where(ledger.shrank, shedding, converging)
    is_long = newton & (ledger.chain > _LONG_CHAIN + dimension // 16)
    # Without a gap, steps that gain next to nothing could go on for ever.
    carry_on &= ~is_long | problem.has_gap | (1000 * gain > tol * jnp.abs(now.objective))
    second = jnp.where(was_second, ledger.settled & carry_on, begin)

    # One more step usually takes a point within `tol` to rounding error, which derivatives need.
    # Without a gap a small gradient proves little, so there the steps must also stop gaining.
    fine = now.fixed_point <= tol**1.5
    spent = was_second & ~ledger.shrank & (gain <= tol**1.5 * problem.value_scale)
    certified = problem.has_gap
    if has_dual(problem.loss, problem.regularizer):
        certified |= limits.is_default | (now.objective <= tol * problem.value_scale)
    content = jnp.where(certified, fine | ledger.polishing | (was_second & ~second), fine & spent)
    review = Review(content, stationary, can_identify)

    ledger = ledger._replace(
        first_gain=first_gain, second_gain=second_gain, polishing=within_tol & second
    )
    wary = ledger.wary | is_long
    effort = jnp.where(paid_off, ledger.effort // 2, 2 * ledger.effort)
    effort = effort.clip(1, jnp.where(wary, _MAX_WARY_EFFORT, _MAX_EFFORT))
    fresh = open_ledger(tol)._replace(effort=effort, wary=wary)
    return _tree.where(was_second & ~second, fresh, ledger), second, review


def _is_stationary(
    ledger: Ledger, problem: Problem, manifold: Any, now: Assessment, steadier: Flag
) -> Flag:
    """Whether Newton's method has minimised F + R on the manifold.

    A small gradient can hide a long way to go along a weak column, and rounding can make a large
    one. Newton's decrement depends on no units. But it can vanish beside the objective while x
    still converges, which shows in forces that are `steadier` than a step before.
    """
    eps = _tree.eps(now.slope)
    force = problem.strength * _tree.max_abs(manifold.gradient())
    is_balanced = now.slope <= eps ** (2 / 3) * force + 16 * eps * _tree.max_abs(now.at.gradient)
    # Each further step that gets nowhere is evidence of a larger rounding error in Ax.
    rounding = 4 * eps * _tree.as_real(ledger.landings - 1, now.slope)
    negligible = eps * jnp.abs(now.objective) + rounding**2 * problem.value_scale
    # The first step of a run is not refined, and may understate the decrement.
    is_spent = (ledger.landings > 1) & (ledger.decrement <= negligible) & now.is_short & ~steadier
    # Balanced forces can hide an error along a weak direction, which a second step removes.
    is_accurate = ledger.error <= max(eps, _ENOUGH) ** 2 * problem.value_scale
    has_landed = (ledger.landings > jnp.where(is_accurate, 0, 1)) | (manifold.dimension == 0)
    return is_spent | (is_balanced & has_landed)


def _price(dimension: Count) -> Count:
    """Roughly what a second-order step costs, in first-order steps."""
    return 20 + jnp.minimum(dimension, 500)
