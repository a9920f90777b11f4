"""How far a point is from a solution. No method decides its own success.

A point is *exact* if it is a fixed point of a long Forward–Backward step, once entry j of the
gradient is forgiven its rounding error: it then solves a problem whose data differ by rounding
(Oettli and Prager, 1964). Any other point has an *error*, from its duality gap.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import PyTree

from jaxfb import _tree
from jaxfb._types import Flag, Scalar
from jaxfb.losses.linear import AbstractLinearLoss
from jaxfb.manifolds.base import AbstractManifold
from jaxfb.solvers import backward, duality, features, rounding
from jaxfb.solvers.base import Assessment, Limits, Round
from jaxfb.solvers.problem import Evaluation, Problem
from jaxfb.solvers.rounding import ROUNDING


class Scales(NamedTuple):
    """∇F(0) and F(0), which take the units out of a residual; and whether the gap can close."""

    gradient: PyTree
    value: Scalar
    has_gap: Flag | bool


def assess(
    problem: Problem,
    scales: Scales,
    found: Round,
    limits: Limits,
    lower_bound: Scalar,
    is_last: Flag,
    refits: bool,
) -> Assessment:
    """Judges `found` on the full problem. `refits` is as for `DualProblem.gap`."""
    loss, regularizer, norms, factor = problem
    manifold, x, eps = found.manifold, found.manifold.point, _tree.eps(found.beta)
    at, penalty = problem.evaluate(x, found.dual), backward.penalty(regularizer, x)
    objective = at.value + factor * penalty
    blur = rounding.of_predictor(loss, norms, x, at.predictor)
    # At an exact fit, θ is as small as the rounding of Ax.
    scale = norms.of_gradient(scales.gradient)
    floor = 0 if loss.is_self_concordant else jnp.minimum(blur, eps**0.5 * scale)
    force = norms.of_dual(loss.weigh(at.dual)) + floor
    # An error bound that has overflowed forgives nothing.
    force, blur = (jnp.where(size < jnp.inf, size, 0) for size in (force, blur))
    is_long = False if found.has_arrived is None else found.has_arrived & ~is_last
    step = _step(problem, found, at, force, is_long)

    scale, excess = scale + force, norms.of_gradient(step.excess)
    is_exact, is_stable = is_long & (excess == 0), step.manifold.same_as(manifold)
    is_identified = is_exact | (is_stable & (excess <= eps ** (2 / 3) * force))
    is_identified &= backward.has_manifold(regularizer)
    dual, violation = duality.dual_problem(loss, regularizer), jnp.ones_like(factor)
    if dual is None or scales.has_gap is not True:
        negligible = limits.tol**2 * abs(scales.value)
        residual, relative = _estimates(problem, at, penalty, step, scale, negligible, is_last)
    else:
        residual = relative = jnp.inf + excess
    if dual is not None:
        size = force * _tree.max_abs(norms.columns)
        if scales.has_gap is not True:
            dual = dual.widened(step.manifold, jnp.where(scales.has_gap, False, is_last))
        gap = dual.gap(at, step.manifold, size, factor, refits)
        # A larger s gives dual points for F + R that rounding would hide at s = 1.
        lower_bound, violation = jnp.maximum(lower_bound, gap.lower_bound), gap.violation
        least = jnp.minimum(gap.total, objective - lower_bound)
        certified = _ratio(least, jnp.maximum(scales.value, objective))
        certified, closer = jnp.maximum(_ratio(excess, scale), certified), _ratio(least, objective)
        residual = jnp.fmin(certified, jnp.where(scales.has_gap, jnp.nan, residual))
        relative = jnp.fmin(closer, jnp.where(scales.has_gap, jnp.nan, relative))
        if dual.loss.is_residual and found.has_arrived is not None:
            is_exact |= 2 * objective <= blur**2

    # A prox may round more than a product does. The gap then vouches for what is left.
    is_exact |= is_long & (excess <= ROUNDING**3 * eps * force) & (relative <= eps**0.75)
    residual = jnp.where(is_exact, eps, jnp.maximum(residual, eps))
    error = jnp.maximum(residual, jnp.where(limits.is_default & ~is_exact, relative, 0))
    facts = is_exact, is_stable, is_identified, violation, lower_bound
    return Assessment(manifold, at, penalty, residual, error, _tree.max_abs(step.mapping), *facts)


class _Step(NamedTuple):
    """A Forward–Backward step: where it led, its gradient mapping G, and |G| less its error."""

    manifold: AbstractManifold
    gamma: Scalar
    mapping: PyTree
    excess: PyTree


def _step(
    problem: Problem, found: Round, at: Evaluation, force: Scalar, is_long: Flag | bool
) -> _Step:
    regularizer, x, gamma, tol = problem.regularizer, at.x, found.beta, found.prox_tol
    margin = ROUNDING * _tree.eps(x)
    noise = _tree.scale(margin * force, problem.norms.columns)
    gradient, is_flat = at.gradient, backward.is_polyhedral(regularizer, x)
    if is_long is not False:
        geometry = backward.geometry(regularizer, found.manifold)
        along = geometry.project(gradient)
        if is_flat and not features.is_restrictable(regularizer, x):
            gradient = rounding.stationary(geometry, gradient, problem.factor, noise)
        along = jax.tree.map(lambda g, e: jnp.maximum(abs(g), 16 * e), along, noise)
        longest = long_step(x, _tree.max_abs(along))
        gamma, tol = jnp.where(is_long & (longest > 0), longest, gamma), jnp.where(is_long, 0, tol)

    forward = _tree.add_scaled(x, -gamma, gradient)
    stepped = backward.backward(regularizer, forward, gamma * problem.factor, found.manifold, tol)
    mapping = _tree.scale(1 / gamma, _tree.sub(x, stepped.point))
    if features.is_restrictable(regularizer, x):
        # Within a block, an error spreads along x alone.
        sizes, block_max = jnp.abs(stepped.point), regularizer.block_max
        share = sizes * _tree.reciprocal(block_max(sizes))
        noise = jnp.maximum(noise, share * block_max(share * noise)) + margin * abs(x) / gamma
    else:
        if is_long is not False and not is_flat:
            noise = rounding.spread(backward.geometry(regularizer, stepped), noise, mapping)
        noise = jax.tree.map(lambda v: v + 2 * margin * _tree.max_abs(x) / gamma, noise)
    return _Step(stepped, gamma, mapping, rounding.excess(mapping, noise))


def long_step(x: PyTree, force: Scalar) -> Scalar:
    """A step whose forward move along the manifold is an eighth of x, so rounding hides little.

    A minimiser is a fixed point for every step length. NaN if the gradient has no `force` there.
    """
    step = _tree.max_abs(x) / (8 * force)
    return jnp.where(step < jnp.inf, step, jnp.nan)


def _estimates(
    problem: Problem,
    at: Evaluation,
    penalty: Scalar,
    step: _Step,
    scale: Scalar,
    negligible: Scalar,
    is_last: Flag,
) -> tuple[Scalar, Scalar]:
    """Without a gap: the residual; and what a move as long as x could gain, in relative terms."""
    # A step shorter than the rounding of x cannot be seen, so nothing smaller is vouched for.
    unseen = _tree.scale(_tree.eps(at.x) / step.gamma, at.x)
    size = jnp.maximum(*map(problem.norms.of_gradient, (step.mapping, unseen)))
    if not problem.loss.is_gradient:
        return _ratio(size, scale), 0 * size

    # F may hold any constant, so it counts only up to what it can have lost on the way to x.
    reach = problem.norms.of_move(at.x)
    energy = jnp.abs(_tree.dot(at.gradient, at.x)) + jnp.minimum(jnp.abs(at.value), reach * scale)
    gain = _ratio(size * reach, energy)
    # An optimum of 0 has no relative accuracy.
    is_fit = jnp.abs(at.value) <= negligible
    is_fit &= backward.is_least(problem.regularizer, at.x, penalty, step.gamma)
    return _ratio(size, scale), jnp.where(is_fit, 0, jnp.where(is_last, gain**2, gain))


def has_no_minimiser(problem: Problem, before: Evaluation, now: Assessment, tol: Scalar) -> Flag:
    """Whether F + R stays as low far along the last move, as it does for separable classes."""
    (loss, regularizer, norms, _), at = problem, now.at
    move = _tree.sub(at.x, before.x)
    change, stride = problem.predictor(move), norms.of_move(at.x) / norms.of_move(move)
    if isinstance(loss, AbstractLinearLoss) and loss.is_self_concordant:
        # Far enough for any logistic or exponential term that rises to show.
        stride = 30 / loss.largest_change(at.predictor, change)

    def value(share: float) -> Scalar:
        return loss.value_at(_tree.add_scaled(at.predictor, share * stride, change))

    is_flat = value(1) <= at.value + tol * abs(at.value)
    if not loss.is_self_concordant:
        # Any other F may be flat past a minimiser, so it must be seen to fall on.
        is_flat &= value(1 / 32) < value(1 / 64) - abs(at.value) / 64
    far, beta = _tree.add_scaled(at.x, 1000 * stride, move), _tree.max_abs(norms.columns) ** -2
    rise = jnp.maximum(backward.penalty(regularizer, far) - 2 * now.penalty, 0)
    return is_flat & backward.is_least(regularizer, far, rise, beta)


def _ratio(size: Scalar, scale: Scalar) -> Scalar:
    """size / scale, which is 0 for no size at all and never small because of an overflow."""
    return jnp.where(size <= 0, 0, jnp.where(jnp.isfinite(scale), size / scale, jnp.inf))
