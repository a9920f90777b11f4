"""From x(λ) to a point that meets the constraint, by Gauss–Newton steps on its manifold.

The first direction is −λ dx/dλ, so a whole step leads to λ = 0. For a polyhedral R, x(λ) is affine
in λ for as long as the manifold stays the same, and that step is exact.

x(λ) may have parts of the size of λ that x(0) lacks. The step takes them to 0 but for its own
errors. So it goes somewhat further, which stops them at exactly 0, and the next step comes back.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxfb import _tree
from jaxfb._types import Count, Flag, Scalar
from jaxfb.manifolds.base import AbstractManifold
from jaxfb.regularizers.base import AbstractPartlySmooth
from jaxfb.solvers import newton, tuning
from jaxfb.solvers.problem import Evaluation, problem_of
from jaxfb.solvers.pursuit.constraint import Constraint
from jaxfb.solvers.tangent_system import Goal, TangentSystem

# The share by which a step goes further, and the most steps.
_OVERSHOOT, _MAX_STEPS = 0.25, 10


class Extrapolation(NamedTuple):
    """What the first step says of the misfit as λ changes, if the manifold stays the same.

    Attributes:
        share: The share of λ to give up, for a misfit of σ or else for the least one.
        least: That least misfit.
        slope: λ times the derivative of the misfit.
    """

    share: Scalar
    least: Scalar
    slope: Scalar


class _State(NamedTuple):
    manifold: AbstractManifold
    residual: Array
    first: Extrapolation
    overshoots: Flag
    goes_on: Flag
    steps: Count


def restore(
    constraint: Constraint,
    scaled: AbstractPartlySmooth,
    manifold: AbstractManifold,
    at: Evaluation,
    rounding: Scalar,
    is_wanted: Flag,
) -> tuple[AbstractManifold, Extrapolation]:
    """The manifold at the point where the steps end. `scaled` is λR."""
    loss, noise, eps = constraint.loss, constraint.noise, _tree.eps(at.x)
    hessian, problem = loss.hessian_at(at.predictor), problem_of(loss, scaled, at.x)

    def step(state: _State) -> _State:
        here, residual = state.manifold, state.residual
        system = TangentSystem(hessian, here, at.gradient)
        goal = Goal(eps ** (1 / 3), jnp.where(state.goes_on, 3 * tuning.CG_STEPS, 0))
        direction = newton.direction(problem, system, residual, 0 * at.x, goal)[0].direction
        found = _extrapolate(residual, loss.predictor(direction), noise)
        before = jnp.abs(_tree.norm(residual) - noise)
        is_promising = (found.least - noise <= before / 2) & (jnp.abs(found.share) < 2)
        length = found.share * (1 + _OVERSHOOT * _tree.as_real(state.overshoots, noise))
        moved = here.retract(jnp.where(is_promising, _tree.scale(length, direction), 0))
        residual = constraint.residual(moved.point)
        after, has_dropped = jnp.abs(_tree.norm(residual) - noise), moved.dimension < here.dimension
        is_gaining = has_dropped | state.overshoots | (after < before / 2)
        goes_on = is_promising & is_gaining & (state.steps + 1 < _MAX_STEPS)
        goes_on &= state.overshoots | (after > eps * constraint.scale)
        first = _tree.where(state.steps == 0, found, state.first)
        overshoots = state.overshoots & has_dropped
        return _State(moved, residual, first, overshoots, goes_on, state.steps + 1)

    residual, unknown = loss.dual_at(at.predictor), Extrapolation(*[noise * jnp.nan] * 3)
    start = _State(manifold, residual, unknown, noise <= rounding, is_wanted, jnp.int32(0))
    end = jax.lax.while_loop(lambda state: state.goes_on, step, start)
    return end.manifold, end.first


def _extrapolate(residual: Array, change: Array, noise: Scalar) -> Extrapolation:
    """Along `residual` + t · `change`."""
    size = _tree.norm(change)
    direction = _tree.scale(_tree.reciprocal(size), change)
    along = -_tree.dot(direction, residual)
    least = _tree.norm(_tree.add_scaled(residual, along, direction))
    spare = jnp.sqrt(jnp.maximum(noise - least, 0)) * jnp.sqrt(noise + least)
    return Extrapolation((along - spare) / size, least, along / _tree.norm(residual) * size)
