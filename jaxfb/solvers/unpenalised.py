"""A start and a bound for least squares whose λ is at rounding level.

There is no gap then, and gradients and Gram matrices are blind to singular values below √eps of the
largest. An orthogonal factorisation of A sees them, and the solver only descends from its answer.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxfb import _jax, _tree
from jaxfb._tree import Flag, Scalar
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
    """Where there is no gap, adds the minimiser of F alone, and starts there if that suits R."""
    loss, regularizer = problem.loss, problem.regularizer

    def factorise(_: Any) -> tuple[BestFit, Evaluation]:
        x, condition, size, is_unique = _least_squares(loss)
        points = jnp.stack([start.x, x.reshape(start.x.shape)])
        images = jax.vmap(loss.image)(points)
        values, penalties = jax.vmap(loss.value_at)(images), jax.vmap(regularizer.value)(points)
        old, new = values + penalties
        eps = _tree.eps(x)
        # Rounding moves the residual r by about eps(‖A‖‖x‖ + condition · ‖r‖) (Wedin, 1973).
        doubt = (4 * eps * size) ** 2 / 2 + (4 * eps * condition) ** 2 * values[1]
        # Among many fits it is R that chooses, however weak it is, unless it is lost beside F.
        suits = (new < old) & (is_unique | (penalties[1] <= eps**0.5 * values[1]))
        x, image = _tree.where(suits, (points[1], images[1]), (start.x, start.image))
        return BestFit(images[1], doubt), evaluate(loss, x, image)

    unknown = BestFit(start.image, jnp.full_like(start.value, jnp.inf))
    fit, start = _jax.when(~problem.has_gap, factorise, (unknown, start))
    return problem._replace(best_fit=fit), start


def _least_squares(loss: Any) -> tuple[Array, Scalar, Scalar, Flag]:
    """The fit x; with A's columns balanced, cond(A) off its kernel, ‖A‖‖x‖, and if x is unique."""
    operator, y, weights, _ = loss.data
    A, y, eps = operator.array, y.reshape(len(y), -1), _tree.eps(y)
    if weights is not None:
        A, y = _tree.scale(jnp.sqrt(weights)[:, None], (A, y))
    peaks = jnp.max(jnp.abs(A), axis=0)
    balance = 1 / jnp.where(peaks > 0, peaks, 1)
    A = _tree.scale(balance[None, :], A)
    # LAPACK's SVD never returns from an infinity.
    fit, _, rank, values = jnp.linalg.lstsq(jnp.where(jnp.isfinite(A), A, 0), y, rcond=8 * eps)
    smallest = jnp.min(jnp.where(values > eps * values[0], values, jnp.inf))
    is_unique = rank == jnp.sum(peaks > 0, dtype=rank.dtype)
    x = _tree.scale(balance[:, None], fit)
    return x, values[0] / smallest, values[0] * _tree.norm(fit), is_unique
