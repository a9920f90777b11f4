"""Dense factorisations that always return. LAPACK's own can loop for ever on an infinity."""

import jax.numpy as jnp
from jaxtyping import Array, Float, Inexact

from jaxfb import _tree
from jaxfb._types import Flag

Matrix = Inexact[Array, "m n"]
Square = Inexact[Array, "n n"]


def svd(matrix: Matrix, full_matrices: bool = False) -> tuple[Array, Float[Array, " k"], Array]:
    """U, σ and V*, with σ decreasing, and NaN if the matrix is not finite."""
    matrix, is_finite = _finite_or_zero(matrix)
    left, values, right = jnp.linalg.svd(matrix, full_matrices=full_matrices)
    return left, jnp.where(is_finite, values, jnp.nan), right


def singular_values(matrix: Matrix) -> Float[Array, " k"]:
    matrix, is_finite = _finite_or_zero(matrix)
    # Unless told otherwise, JAX allocates the full U even when it does not compute it.
    values = jnp.linalg.svd(matrix, full_matrices=False, compute_uv=False)
    return jnp.where(is_finite, values, jnp.nan)


def eigh(matrix: Square) -> tuple[Float[Array, " n"], Square]:
    """Rising eigenvalues and their vectors; those of the zero matrix if this one is not finite."""
    values, vectors = jnp.linalg.eigh(_finite_or_zero(matrix)[0])
    return values, vectors


def least_squares(matrix: Matrix, b: Array, rcond: float) -> tuple[Array, Float[Array, " k"]]:
    """matrix⁺b for the columns of `b`, and σ. Any σ below `rcond` times the largest counts as 0."""
    left, values, right = svd(matrix)
    inverses = jnp.where(values <= rcond * values[0], 0, 1 / values)
    coordinates = _tree.scale(inverses[:, None], _tree.matmul(jnp.conj(left).T, b))
    return _tree.matmul(jnp.conj(right).T, coordinates), values


def _finite_or_zero(matrix: Matrix) -> tuple[Matrix, Flag]:
    is_finite = _tree.all_finite(matrix)
    return jnp.where(is_finite, matrix, 0), is_finite
