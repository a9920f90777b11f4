"""Derivatives of min R(x) subject to ‖Ax − y‖ ≤ σ, from the rule for F + R.

For σ > 0 the solution is x(λ), at the λ that Newton's method finds for a misfit of σ. For σ = 0 it
is x(λ) at any λ, once y is shifted as the method of multipliers finds (Hestenes, 1969). Both
iterations are run here from the solution itself, where only their derivatives change.
"""

import dataclasses

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from jaxfb import _jax, _tree
from jaxfb._types import Scalar
from jaxfb.derivatives.failure import finite_part
from jaxfb.derivatives.implicit import differentiable
from jaxfb.losses.least_squares import LeastSquares
from jaxfb.regularizers.base import AbstractPartlySmooth
from jaxfb.solvers.backward import manifold_of
from jaxfb.solvers.driver import Byproducts, Task
from jaxfb.solvers.pursuit.search import Candidate
from jaxfb.solvers.solution import Solution

# Each iteration after the first makes one more order of derivative exact, or gains half the digits.
_ITERATIONS = 3


def with_derivatives(task: Task, noise: Scalar, solution: Solution, found: Candidate) -> Solution:
    """`solution`, differentiable in `noise` and in the loss and the regularizer of `task`."""
    loss, regularizer, noise = finite_part((task.loss, task.regularizer, noise), solution.success)
    assert isinstance(loss, LeastSquares) and isinstance(regularizer, AbstractPartlySmooth)
    is_equality, found = found.slope == 0, finite_part(found)
    manifold = manifold_of(regularizer.scaled(found.lam), found.x)
    known = dataclasses.replace(solution, x=found.x, manifold=manifold), Byproducts(found.beta)

    def iterate(state: tuple[Array, Scalar, Array], _: None) -> tuple[PyTree, None]:
        shift, lam, _x = state
        shifted = loss.with_data(loss.data._replace(y=loss.data.y + shift))
        subproblem = Task(
            shifted, regularizer.scaled(lam), task.solver, None, task.limits, kept=known
        )
        x = differentiable(subproblem, run=_known)[0].x
        residual = loss.predictor(x) - loss.data.y
        # The norm has no derivative at 0, where it is not needed.
        misfit = _tree.norm(jnp.where(found.slope > 0, residual, 1))
        shift -= jnp.where(is_equality, _change(residual), 0)
        return (shift, lam - _tree.reciprocal(found.slope) * _change(misfit - noise), x), None

    shift = jnp.where(is_equality, _tree.scale(-found.lam, found.multiplier), 0)
    (*_, x), _ = jax.lax.scan(iterate, (shift, found.lam, found.x), length=_ITERATIONS)
    return dataclasses.replace(solution, x=x, objective=regularizer.value(x))


def _known(task: Task) -> tuple[Solution, Byproducts]:
    return task.kept


def _change(value: Array) -> Array:
    """0, with the derivatives of `value`."""
    return value - _jax.stop_gradient(value)
