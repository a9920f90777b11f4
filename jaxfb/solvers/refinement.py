"""A duality gap that rounding in x does not spoil, whatever λ and the units of A's columns.

The plain dual point is f′(Ax). Rounding x moves each entry of ∇F by about eps‖aⱼ‖‖Ax‖, which for a
small λ or a large column aⱼ is a good part of λ, and the gap is then that part of R(x).

Here a Newton step on the manifold is added to the dual point alone, where it is not rounded away,
as in iterative refinement. What it leaves of an entry of the gradient is dropped if it is below
eps‖aⱼ‖‖θ‖. So the bound is exact for a matrix whose columns differ from A's by rounding error.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxfb import _jax, _krylov, _tree
from jaxfb._tree import Flag, Scalar
from jaxfb.losses.linear import AbstractLinearLoss
from jaxfb.solvers import duality, long_step
from jaxfb.solvers.backward import has_manifold
from jaxfb.solvers.duality import DualPoint
from jaxfb.solvers.inertia import Count
from jaxfb.solvers.problem import (
    Assessment,
    Evaluation,
    Problem,
    excess_misfit,
    relative,
    riemannian_gradient,
)
from jaxfb.solvers.tangent_system import TangentSystem

# The rounding error of a product with A, in units of eps times the norms of its factors.
_ROUNDING = 4
# Random vectors for the norms of the columns. With eight, an estimate is rarely off by half.
_PROBES = 8
_MAX_STEPS = 1000


def refined(
    problem: Problem,
    manifold: Any,
    now: Assessment,
    precision: Scalar,
    retest: Flag,
    stalls: Count,
) -> tuple[Assessment, Scalar]:
    """`now`, with the bounds that the refined dual point gives wherever they are tighter; and the
    length of the Newton step over that of x, unless rounding in x explains the step.

    The excess leaves out what F gains from rounding errors in x, and all of F where the objective
    is below `precision`² F(0). Nothing of R's share of the gap is left out. With `retest`, a long
    step along the refined gradient judges the manifold too.
    """
    loss, regularizer, at, strength = problem.loss, problem.regularizer, now.at, problem.strength
    assert isinstance(loss, AbstractLinearLoss)
    rounding, norms = _ROUNDING * _tree.eps(at.x), _column_norms(loss, manifold)
    dual, step = _newton_dual(loss, manifold, at, strength, norms, rounding)
    if has_manifold(regularizer):
        slope = _tree.max_abs(riemannian_gradient(manifold, dual.gradient, strength))
        now = _jax.when(
            retest & (slope <= 2 * now.slope),
            lambda now: long_step.retested(problem, manifold, now, dual.gradient, stalls),
            now,
        )
    scale = _tree.norm(dual.gradient) + _tree.norm(at.gradient)
    gap = duality.gap_at(loss, regularizer, at.x, at.image, dual, now.preview, scale, strength)
    # Rounding errors in x, and those in Ax.
    size = jnp.hypot(_tree.norm(_tree.scale(norms, at.x)), _weighted_norm(loss, at.image))
    floor = loss.max_bend * (rounding * size) ** 2 / 2
    decrement = -_tree.dot(riemannian_gradient(manifold, at.gradient, strength), step) / 2
    is_real = jnp.minimum(decrement, now.objective) > 4 * floor
    distance = jnp.where(is_real, relative(_tree.norm(step), _tree.norm(at.x)), 0)
    floor += jnp.where(now.objective <= precision**2 * problem.value_scale, at.value, 0)
    # An x that is still changing its structure may be far off behind a misfit of that size.
    floor = jnp.where(now.is_stable, floor, jnp.fmin(floor, rounding**1.5 * problem.value_scale))
    paid = strength * now.penalty
    beyond_rounding = jnp.minimum(
        jnp.maximum(gap.of_loss - floor, 0) + gap.of_penalty,
        jnp.maximum(excess_misfit(problem, at) - floor, 0) + paid,
    )
    beyond_rounding -= rounding * size * _weighted_norm(loss, loss.slope(at.image))
    excess = relative(beyond_rounding, jnp.maximum(now.objective - floor, paid))
    certified = relative(gap.total, jnp.maximum(problem.value_scale, now.objective))
    now = now._replace(
        residual=jnp.fmin(now.residual, jnp.maximum(now.fixed_point, certified)),
        excess=jnp.fmin(now.excess, excess),
        lower_bound=jnp.fmax(now.lower_bound, gap.lower_bound),
    )
    return now, distance


def newton_dual(
    loss: AbstractLinearLoss, manifold: Any, at: Evaluation, strength: Scalar | float = 1.0
) -> DualPoint:
    """The refined dual point of F + sR, at the point of `manifold`."""
    rounding, norms = _ROUNDING * _tree.eps(at.x), _column_norms(loss, manifold)
    return _newton_dual(loss, manifold, at, _tree.as_real(strength, at.x), norms, rounding)[0]


def _newton_dual(
    loss: AbstractLinearLoss,
    manifold: Any,
    at: Evaluation,
    strength: Scalar,
    norms: Array,
    rounding: float,
) -> tuple[DualPoint, Array]:
    """The dual point of x + d less the rounding error in its gradient, and the Newton step d."""
    dual = DualPoint(loss.slope(at.image), at.gradient)
    noise = rounding * _weighted_norm(loss, dual.theta)
    system = TangentSystem(loss.hessian_at(at.image), manifold, at.gradient, strength)
    inverse = jnp.where(norms > 0, 1 / norms, 0)

    def precondition(r: Array) -> Array:
        return manifold.project(_tree.scale(inverse, _tree.scale(inverse, r)))

    descent = -riemannian_gradient(manifold, at.gradient, strength)
    # Below the noise, a singular system has no solution, and the iteration would diverge.
    rtol = noise / 2 / _tree.norm(_tree.scale(inverse, descent))
    steps = jnp.minimum(50 + 10 * manifold.dimension, _MAX_STEPS)
    # Products with A and then Aᴴ resolve curvatures far below eps, unlike those with AᴴA.
    flatness = _tree.eps(descent) ** 1.5
    step, _ = _krylov.conjugate_gradient(system, descent, rtol, steps, precondition, flatness)
    theta, gradient = duality.moved(loss, at.image, dual, step)
    left = riemannian_gradient(manifold, gradient, strength)
    left += manifold.project(system.curvature(step))
    gradient -= jnp.where(jnp.abs(left) <= noise * norms, left, 0)
    # The projection leaves a rounding error of its own, which no λ of 0 could hold.
    gradient = jnp.where(jnp.abs(gradient) <= rounding**0.5 * noise * norms, 0, gradient)
    return DualPoint(theta, gradient), step


def _column_norms(loss: AbstractLinearLoss, manifold: Any) -> Array:
    """About ‖aⱼ‖ for each entry of x, where A is weighted and acts on the tangent space alone.

    They are estimated from products with random vectors, which any operator can give.
    """
    y, x = loss.data.y, manifold.point
    weights = loss.weigh(jnp.ones(y.shape, _tree.real_dtype(y)))
    inverse_roots = jnp.where(weights > 0, jax.lax.rsqrt(weights), 0)

    def add(norms: Array, key: Array) -> tuple[Array, None]:
        noise = jax.random.normal(key, y.shape, weights.dtype)
        pulled = manifold.project(loss.pull_back((noise * inverse_roots).astype(y.dtype)))
        return jnp.hypot(norms, jnp.abs(pulled)), None

    keys = jax.random.split(jax.random.key(0), _PROBES)
    return jax.lax.scan(add, jnp.zeros(x.shape, weights.dtype), keys)[0] / _PROBES**0.5


def _weighted_norm(loss: AbstractLinearLoss, values: Array) -> Scalar:
    unit = _tree.unit(values)
    values = _tree.scale(1 / unit, values)
    return unit * jnp.sqrt(_tree.dot(values, loss.weigh(values)))
