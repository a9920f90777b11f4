"""A start and a bound for least squares whose λ is at rounding level.

There is no gap then, and gradients and Gram matrices are blind to singular values below √eps of the
largest. An orthogonal factorisation of A sees them, and the solver only descends from its answer.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxfb import _jax, _tree
from jaxfb._tree import Scalar
from jaxfb.losses.base import AbstractLoss
from jaxfb.losses.linear import AbstractLinearLoss
from jaxfb.operators.base import AbstractDenseMatrix
from jaxfb.regularizers.base import AbstractThresholding, declares
from jaxfb.solvers.problem import BestFit, Evaluation, Problem, evaluate

_MAX_ENTRIES = 2**18


def can_factorise(loss: AbstractLoss, regularizer: Any) -> bool:
    if not (isinstance(loss, AbstractLinearLoss) and loss.is_quadratic):
        return False
    operator, weights = loss.data.operator, loss.data.weights
    return (
        isinstance(operator, AbstractDenseMatrix)
        and operator.array.size <= _MAX_ENTRIES
        and (weights is None or weights.ndim == 1)
        and declares(regularizer, AbstractThresholding)
    )


def with_best_fit(problem: Problem, start: Evaluation) -> tuple[Problem, Evaluation]:
    """Where there is no gap, adds the minimiser of F alone, and starts there if F + R is lower."""
    loss, regularizer = problem.loss, problem.regularizer

    def factorise(_: Any) -> tuple[BestFit, Evaluation]:
        x, condition = _least_squares(loss)
        points = jnp.stack([start.x, x.reshape(start.x.shape)])
        images = jax.vmap(loss.image)(points)
        old, new = jax.vmap(loss.value_at)(images) + jax.vmap(regularizer.value)(points)
        # Rounding turns the range of A by an angle of about eps times the condition number.
        doubt = (4 * _tree.eps(x) * condition) ** 2 * loss.value_at(jnp.zeros_like(start.image))
        x, image = _tree.where(new < old, (points[1], images[1]), (start.x, start.image))
        return BestFit(images[1], doubt), evaluate(loss, x, image)

    unknown = BestFit(start.image, jnp.full_like(start.value, jnp.inf))
    fit, start = _jax.when(~problem.has_gap, factorise, (unknown, start))
    return problem._replace(best_fit=fit), start


def _least_squares(loss: Any) -> tuple[Array, Scalar]:
    """The fit, and the condition number of A with balanced columns, off its kernel."""
    operator, y, weights, _ = loss.data
    A, y, eps = operator.array, y.reshape(len(y), -1), _tree.eps(y)
    if weights is not None:
        A, y = _tree.scale(jnp.sqrt(weights)[:, None], (A, y))
    peaks = jnp.max(jnp.abs(A), axis=0)
    balance = 1 / jnp.where(peaks > 0, peaks, 1)
    A = _tree.scale(balance[None, :], A)
    # LAPACK's SVD never returns from an infinity.
    fit, _, _, values = jnp.linalg.lstsq(jnp.where(jnp.isfinite(A), A, 0), y, rcond=8 * eps)
    smallest = jnp.min(jnp.where(values > eps * values[0], values, jnp.inf))
    return _tree.scale(balance[:, None], fit), values[0] / smallest
