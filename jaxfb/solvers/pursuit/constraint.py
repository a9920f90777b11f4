"""The constraint ‖Ax − y‖ ≤ σ, and what a point or a residual proves about min R under it."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from jaxfb import _jax, _tree
from jaxfb._types import Flag, Scalar
from jaxfb.losses.least_squares import LeastSquares
from jaxfb.manifolds.base import AbstractManifold
from jaxfb.regularizers.base import AbstractConjugable
from jaxfb.solvers import newton, verdict
from jaxfb.solvers.duality import DualPoint, DualProblem
from jaxfb.solvers.problem import Evaluation, problem_of
from jaxfb.solvers.rounding import ROUNDING


class Constraint(NamedTuple):
    """`noise` is σ, and `scale` the misfit ‖Ax − y‖ of the best x that R does not penalise."""

    loss: LeastSquares
    noise: Scalar
    scale: Scalar

    def residual(self, x: Array) -> Array:
        return self.loss.predictor(x) - self.loss.data.y

    def rounding(self, x: Array) -> Scalar:
        """The misfit that the rounding of y and of Ax explains."""
        # Random factors keep the terms of Ax from cancelling.
        terms = _tree.norm(self.loss.predictor(x * _tree.random_like(x)))
        return 2 * ROUNDING * _tree.eps(x) * jnp.hypot(_tree.norm(self.loss.data.y), terms)


class Bound(NamedTuple):
    """A lower bound on min R, and the Lagrange multiplier ν, with −Aᴴν ∈ ∂R at a solution."""

    value: Scalar
    multiplier: Array


def dual_bound(
    constraint: Constraint,
    regularizer: AbstractConjugable,
    lam: Scalar,
    manifold: AbstractManifold,
    at: Evaluation,
    refine: Flag,
) -> Bound:
    """−⟨ν, y⟩ − σ‖ν‖ − R*(−Aᴴν), where λν is the dual point of x(λ), which lies on `manifold`.

    With `refine`, that point is first freed of the rounding errors in x.
    """
    loss, scaled, x = constraint.loss, regularizer.scaled(lam), at.x
    problem, residual = DualProblem(loss, scaled), loss.dual_at(at.predictor)

    def refined(_: tuple[DualPoint, AbstractManifold]) -> tuple[DualPoint, AbstractManifold]:
        found = newton.refined(problem_of(loss, scaled, x), manifold, at, refine)
        dual = DualPoint(found.dual, found.gradient)
        # The usual step is as short as λ is small, and rounding x would blur R's dual variables.
        gamma = verdict.long_step(x, _tree.unit(dual.gradient))
        return dual, scaled.identify(_tree.add_scaled(x, -gamma, dual.gradient), gamma, manifold)

    dual, stepped = _jax.when(refine, refined, (DualPoint(residual, at.gradient), manifold))
    scale = _tree.norm(at.gradient)
    dual, scale = problem.improved(at, dual, stepped, scale, 1.0)
    gap, penalty = problem.gap_at(at, dual, stepped, scale, 1.0), scaled.value(x)
    nu = _tree.scale(_tree.reciprocal(lam * gap.violation), dual.theta)
    # In this form no term is much larger than R(x), so nothing cancels.
    value = (penalty - gap.of_penalty) / lam + _tree.dot(nu, residual)
    value -= constraint.noise * _tree.norm(nu)
    # Otherwise the gap is that of the dual point 0.
    return Bound(jnp.where(gap.of_penalty < penalty, jnp.fmax(value, 0), 0), nu)
