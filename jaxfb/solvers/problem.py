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
from jaxfb.solvers.backward import backward, has_manifold, penalty, structure_of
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
        has_gap: Whether the gradient gives a dual point; it does not where λ is at rounding level.
        is_penalised: Whether R penalises any direction at all.
        beta: A rough β.
        strength: The continuation factor s: what is being solved for now is F + sR.
        best_fit: If known, it gives a gap where there is no other.
    """

    loss: AbstractLoss
    regularizer: Any
    gradient_scale: Scalar
    value_scale: Scalar
    has_gap: Flag
    is_penalised: Flag
    beta: Scalar
    strength: Scalar
    best_fit: BestFit | None = None


class Assessment(NamedTuple):
    """How good a point is, judged on the full problem.

    Attributes:
        at: F there.
        penalty: R there.
        objective: F + sR there.
        preview: The manifold of a Forward–Backward step from there.
        is_stable: Whether that is the manifold of the point too.
        must_widen: Whether only a long step saw that it is not, so that steps will not get there.
        step_length: The length of the usual step.
        fixed_point: The same, relative to the size of the gradient.
        slope: The largest entry of the Riemannian gradient of F + sR.
        residual: `fixed_point`, or the duality gap over F(0) if that is larger.
        excess: The duality gap over the objective itself. Without a dual, an estimate of it.
        lower_bound: The best that is known for min (F + R).
        is_short: Whether the step is so short that rounding may be what stops progress.
    """

    at: Evaluation
    penalty: Scalar
    objective: Scalar
    preview: Any
    is_stable: Flag
    must_widen: Flag
    step_length: Scalar
    fixed_point: Scalar
    slope: Scalar
    residual: Scalar
    excess: Scalar
    lower_bound: Scalar
    is_short: Flag

    @property
    def is_stationary(self) -> Flag:
        """Whether the forces along the manifold balance to two thirds of the digits."""
        return self.slope <= _tree.eps(self.slope) ** (2 / 3) * _tree.max_abs(self.at.gradient)


def pose(loss: AbstractLoss, regularizer: Any, x0: PyTree | None) -> tuple[Problem, Evaluation]:
    """The problem, and F at `x0`; without one, at 0 with the free directions fitted."""
    zero = _tree.zeros_like(loss.as_point("x0", x0))
    origin = evaluate(loss, zero, _tree.zeros_like(jax.eval_shape(lambda: loss.image(zero))))
    fitted, has_gap, eps = origin, jnp.array(False), _tree.eps(origin.x)
    is_penalised = jnp.array(True)
    if duality.has_dual(loss, regularizer):
        assert isinstance(loss, AbstractLinearLoss)
        if regularizer.free_directions(origin.x) is not None:
            probe = duality.penalised_part(regularizer, _tree.random_like(origin.x))
            is_penalised = _tree.max_abs(probe) > eps**0.5
            fitted = evaluate(loss, duality.fit_free_directions(loss, regularizer, is_penalised))
        has_gap = is_penalised & _resolves_rounding(regularizer, fitted)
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
    scales = gradient_scale, value_scale
    return Problem(
        loss, regularizer, *scales, has_gap, is_penalised, beta, jnp.ones_like(beta)
    ), start


def unassessed(start: Evaluation, manifold: Any) -> Assessment:
    """The assessment of a starting point, about which only F is known."""
    unknown, no = _tree.as_real(jnp.inf, start.x), jnp.array(False)
    errors = (unknown, unknown, unknown, unknown, unknown)
    return Assessment(start, unknown, unknown, manifold, no, no, *errors, -unknown, no)


def assess(
    problem: Problem, manifold: Any, beta: Scalar, prox_tol: Scalar, lower_bound: Scalar
) -> Assessment:
    """Judges `manifold.point` by a Forward–Backward step of size `beta`, and by its gap."""
    loss, regularizer, strength = problem.loss, problem.regularizer, problem.strength
    at = evaluate(loss, manifold.point, quick_image(loss, regularizer, manifold.point))
    eps, unscaled = _tree.eps(at.x), penalty(regularizer, at.x)
    paid = strength * unscaled
    objective = at.value + paid
    forward = _tree.add_scaled(at.x, -beta, at.gradient)
    stepped, preview = backward(regularizer, forward, beta * strength, manifold, prox_tol)
    is_stable, slope = jnp.array(False), _tree.as_real(jnp.inf, at.x)
    if has_manifold(regularizer):
        is_stable = preview.same_as(manifold)
        slope = _tree.max_abs(riemannian_gradient(manifold, at.gradient, strength))

    length = _tree.norm(_tree.sub(stepped, at.x))
    size = _tree.norm(at.x)
    noise = eps * size
    scale = beta * (problem.gradient_scale + _tree.norm(at.gradient))
    # A step shorter than the rounding of x cannot be seen. With a gap as the judge that is
    # forgiven; without one, nothing smaller can be vouched for.
    fixed_point = jnp.maximum(relative(length - 2 * noise, scale), eps)
    residual = jnp.maximum(relative(jnp.maximum(length, noise), scale), eps)
    if duality.has_dual(loss, regularizer):
        assert isinstance(loss, AbstractLinearLoss)
        gradient_scale = jnp.where(problem.is_penalised, problem.gradient_scale, jnp.inf)
        found = duality.gap(
            loss, regularizer, at.x, at.image, at.gradient, preview, gradient_scale, strength
        )
        gap = jnp.minimum(found.total, excess_misfit(problem, at) + paid)
        lower_bound = jnp.maximum(lower_bound, found.lower_bound)
        # No sR is below R, so a bound for F + R holds at any continuation factor.
        excess = relative(jnp.minimum(gap, objective - lower_bound), objective)
        value_scale = jnp.maximum(problem.value_scale, objective)
        certified = jnp.maximum(fixed_point, relative(gap, value_scale))
        # A huge x betrays a condition number whose square the precision cannot hold.
        alone = residual + relative(noise, scale) ** 2 / eps**0.75
        # R may pull too weakly to show in a step, and still have much to gain along all of x.
        unseen = jnp.minimum(jnp.maximum(length, noise) / beta * size, paid)
        alone = jnp.maximum(alone, relative(unseen, value_scale))
        residual = jnp.where(problem.has_gap, certified, jnp.minimum(certified, alone))
    else:
        # What R could gain if the force of the step, less rounding, held over a move as long as x.
        gain = jnp.minimum((fixed_point - 4 * eps) * scale / beta * size, paid)
        excess = relative(gain, jnp.maximum(jnp.abs(objective), paid))
    return Assessment(
        at=at,
        penalty=unscaled,
        objective=objective,
        preview=preview,
        is_stable=is_stable,
        must_widen=jnp.array(False),
        step_length=length,
        fixed_point=fixed_point,
        slope=slope,
        residual=residual,
        excess=excess,
        lower_bound=lower_bound,
        is_short=length <= eps**0.5 * (size + scale),
    )


def riemannian_gradient(manifold: Any, loss_gradient: PyTree, strength: Scalar | float) -> PyTree:
    """The gradient of F + sR along the manifold."""
    return _tree.add_scaled(manifold.project(loss_gradient), strength, manifold.gradient())


def objective_noise(problem: Problem, now: Assessment) -> Scalar:
    """The objective's rounding error. That of Ax is relative to y, and can exceed its own."""
    size = jnp.abs(now.objective)
    return 16 * _tree.eps(size) * (size + jnp.sqrt(size) * jnp.sqrt(problem.value_scale))


def excess_misfit(problem: Problem, at: Evaluation) -> Scalar:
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


def relative(size: Scalar, scale: Scalar) -> Scalar:
    """size / scale, which is 0 for no size at all and never small because of an overflow."""
    return jnp.where(size <= 0, 0, jnp.where(jnp.isfinite(scale), size / scale, jnp.nan))
