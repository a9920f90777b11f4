"""A problem together with its own units, and how far a point is from solving it."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import PyTree

from jaxfb import _tree
from jaxfb._kernels.ranking import highest
from jaxfb._tree import Flag, Scalar
from jaxfb.losses.base import AbstractLoss
from jaxfb.losses.linear import AbstractLinearLoss
from jaxfb.solvers import duality
from jaxfb.solvers.backward import backward, penalty, structure_of
from jaxfb.solvers.rows import by_row, is_cuttable, quick_image, spread


class Evaluation(NamedTuple):
    """F at a point."""

    x: PyTree
    image: PyTree
    value: Scalar
    gradient: PyTree


def evaluate(loss: AbstractLoss, x: PyTree, image: PyTree | None = None) -> Evaluation:
    image = loss.image(x) if image is None else image
    return Evaluation(x, image, loss.value_at(image), loss.gradient_at(image))


class BestFit(NamedTuple):
    """The image of a minimiser of a quadratic F, and how far rounding may have left F above it."""

    image: PyTree
    doubt: Scalar


class Problem(NamedTuple):
    """F and R, with the scales that take the units out of a residual.

    Attributes:
        gradient_scale: ‖∇F(0)‖, which the fixed-point residual is measured against.
        value_scale: F(0) once the free directions are fitted, which the gap is measured against.
        has_gap: Whether the gap means anything; it does not where λ is at rounding level.
        beta: A rough β.
        best_fit: If known, it gives a gap where there is no other.
    """

    loss: AbstractLoss
    regularizer: Any
    gradient_scale: Scalar
    value_scale: Scalar
    has_gap: Flag
    beta: Scalar
    best_fit: BestFit | None = None


class Assessment(NamedTuple):
    """How good a point is, judged on the full problem.

    Attributes:
        at: F there.
        objective: F + R there.
        preview: The manifold of a Forward–Backward step from there.
        step_length: The length of that step.
        fixed_point: The same, relative to the size of the gradient.
        residual: `fixed_point`, or the relative duality gap if that is larger.
        is_short: Whether the step is so short that rounding may be what stops progress.
    """

    at: Evaluation
    objective: Scalar
    preview: Any
    step_length: Scalar
    fixed_point: Scalar
    residual: Scalar
    is_short: Flag


def pose(loss: AbstractLoss, regularizer: Any, x0: PyTree | None) -> tuple[Problem, Evaluation]:
    """The problem, and F at `x0`; without one, at 0 with the free directions fitted."""
    zero = _tree.zeros_like(loss.as_point("x0", x0))
    origin = evaluate(loss, zero, _tree.zeros_like(jax.eval_shape(lambda: loss.image(zero))))
    fitted, has_gap, eps = origin, jnp.array(False), _tree.eps(origin.x)
    if duality.has_dual(loss, regularizer):
        assert isinstance(loss, AbstractLinearLoss)
        has_gap = jnp.array(True)
        if regularizer.free_directions(origin.x) is not None:
            probe = duality.penalised_part(regularizer, _tree.random_like(origin.x))
            has_gap = _tree.max_abs(probe) > eps**0.5
            fitted = evaluate(loss, duality.fit_free_directions(loss, regularizer, has_gap))
        has_gap &= _resolves_rounding(regularizer, fitted)
    start = fitted
    if x0 is not None:
        x0 = loss.as_point("x0", x0)
        start = evaluate(loss, x0, quick_image(loss, regularizer, x0))
    beta = _rough_beta(loss, regularizer, start)

    def first_usable(preferred: Scalar, fallback: Scalar) -> Scalar:
        return jnp.where(jnp.isfinite(preferred) & (preferred > 0), preferred, fallback)

    gradient_scale = first_usable(_tree.norm(origin.gradient), _tree.norm(start.gradient))
    if isinstance(loss, AbstractLinearLoss):
        # Where y is orthogonal to A's columns, ∇F(0) is itself rounding error on ‖A‖‖y‖.
        gradient_scale += eps**0.25 * jnp.sqrt(origin.value) / jnp.sqrt(beta)
    value_scale = first_usable(jnp.maximum(fitted.value, eps * origin.value), jnp.abs(start.value))
    return Problem(loss, regularizer, gradient_scale, value_scale, has_gap, beta), start


def unassessed(start: Evaluation, manifold: Any) -> Assessment:
    """The assessment of a starting point, about which only F is known."""
    unknown = _tree.as_real(jnp.inf, start.x)
    return Assessment(start, unknown, manifold, unknown, unknown, unknown, jnp.array(False))


def assess(problem: Problem, manifold: Any, beta: Scalar, prox_tol: Scalar) -> Assessment:
    """Judges `manifold.point` by a Forward–Backward step of size `beta`, and by its gap."""
    loss, regularizer = problem.loss, problem.regularizer
    at = evaluate(loss, manifold.point, quick_image(loss, regularizer, manifold.point))
    eps = _tree.eps(at.x)
    paid = penalty(regularizer, at.x)
    objective = at.value + paid
    forward = _tree.add_scaled(at.x, -beta, at.gradient)
    stepped, preview = backward(regularizer, forward, beta, manifold, prox_tol)

    length = _tree.norm(_tree.sub(stepped, at.x))
    size = _tree.norm(at.x)
    noise = eps * size
    scale = beta * (problem.gradient_scale + _tree.norm(at.gradient))
    # A step shorter than the rounding of x cannot be seen. With a gap as the judge that is
    # forgiven; without one, nothing smaller can be vouched for.
    fixed_point = jnp.maximum(_relative(length - 2 * noise, scale), eps)
    residual = jnp.maximum(_relative(jnp.maximum(length, noise), scale), eps)
    if duality.has_dual(loss, regularizer):
        assert isinstance(loss, AbstractLinearLoss)
        # Without a gap to compute, an infinite scale makes its inner iteration end at once.
        gradient_scale = jnp.where(problem.has_gap, problem.gradient_scale, jnp.inf)
        gap = duality.gap(loss, regularizer, at.x, at.image, at.gradient, preview, gradient_scale)
        gap = jnp.where(problem.has_gap, gap, _excess_misfit(problem, at) + paid)
        value_scale = jnp.maximum(problem.value_scale, objective)
        certified = jnp.maximum(fixed_point, _relative(gap, value_scale))
        # A huge x betrays a condition number whose square the precision cannot hold.
        alone = residual + _relative(noise, scale) ** 2 / eps**0.75
        # R may pull too weakly to show in a step, and still have much to gain along all of x.
        unseen = jnp.minimum(jnp.maximum(length, noise) / beta * size, paid)
        alone = jnp.maximum(alone, _relative(unseen, value_scale))
        residual = jnp.where(problem.has_gap, certified, jnp.minimum(certified, alone))
    is_short = length <= eps**0.5 * (size + scale)
    return Assessment(at, objective, preview, length, fixed_point, residual, is_short)


def _excess_misfit(problem: Problem, at: Evaluation) -> Scalar:
    """A bound on F(x) − min F. No R with a dual is below 0, so with R(x) it makes a gap."""
    if problem.best_fit is None:
        return at.value
    image, doubt = problem.best_fit
    # Taken as a difference of two values of F, it would drown in their rounding.
    return jnp.fmin(at.value, problem.loss.secant(at.x, at.image, image) / 2 + doubt)


def _rough_beta(loss: Any, regularizer: Any, at: Evaluation) -> Scalar:
    if not is_cuttable(loss, regularizer, at.x):
        return loss.rough_beta(at.image, at.gradient)
    # A sparse x only ever meets the curvature of a few columns.
    steepness = by_row(jnp.abs(at.gradient)) / _tree.unit(at.gradient)
    rows = highest(steepness, len(at.x) // 32)
    return loss.rough_beta(at.image, spread(rows, at.gradient[rows], at.x))


def _resolves_rounding(regularizer: Any, fitted: Evaluation) -> Flag:
    """Whether R is strong enough that rounding errors in ∇F leave a dual point feasible."""
    eps = _tree.eps(fitted.x)
    # Of both signs, since a one-sided constraint may resist only one of them.
    error = _tree.scale(eps ** (2 / 3), duality.penalised_part(regularizer, fitted.gradient))
    flat = structure_of(regularizer, _tree.zeros_like(fitted.x))
    shrink = jax.vmap(lambda v: regularizer.dual_scale(v, flat))(jnp.stack([error, -error]))
    return jnp.min(shrink) > 0.5


def _relative(size: Scalar, scale: Scalar) -> Scalar:
    """size / scale, which is 0 for no size at all and never small because of an overflow."""
    return jnp.where(size <= 0, 0, jnp.where(jnp.isfinite(scale), size / scale, jnp.nan))
