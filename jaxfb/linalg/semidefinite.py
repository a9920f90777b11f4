"""The rank and the pseudo-inverse of a symmetric semi-definite matrix."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxfb import _jax, _tree
from jaxfb._types import Flag, LinearMap, Scalar
from jaxfb.linalg import cholesky, lapack
from jaxfb.linalg.cholesky import Submatrix

Matrix = Float[Array, "n n"]
Vector = Float[Array, " n"]

# What is added to a diagonal before it is factorised, in units of eps.
DAMPING = 4
# How far a condition number must stay below 1/(size · eps) for a matrix to count as regular.
_SAFETY, _MIN_SIZE = 64, 32
# Eigenvalues cost the cube of the size with its padding, so sizes come in buckets of this ratio.
_BUCKET_RATIO, _MIN_BUCKET = 4, 128


def may_be_singular(matrix: Submatrix, upper: cholesky.Factor) -> Flag:
    """By one step of inverse iteration with its Cholesky factor, whose pivots may not show it."""
    diagonal = matrix.diagonal()
    probe, roots = jnp.where(diagonal <= 0, 0, _tree.random_like(diagonal)), jnp.sqrt(abs(diagonal))
    found = roots * cholesky.solve(upper, matrix.size, roots * probe)
    size = _tree.as_real(jnp.maximum(matrix.size, _MIN_SIZE), probe)
    return ~(jnp.sum((_SAFETY * _tree.eps(probe) * size * found) ** 2 - probe**2) <= 0)


def positive(diagonal: Array) -> Array:
    """`diagonal` with its largest entry in place of each zero, so that it can be divided by."""
    return jnp.where(diagonal > 0, diagonal, _tree.unit(diagonal))


def least_for_zeros(sizes: Array) -> Array:
    """`sizes` with the least positive one in place of each zero, so that none is overstated."""
    least = jnp.min(jnp.where(sizes > 0, sizes, jnp.inf), initial=jnp.inf)
    return jnp.where(sizes > 0, sizes, jnp.where(least < jnp.inf, least, 1))


def inverse_root(matrix: Matrix, apply: LinearMap, is_gram: bool) -> Matrix:
    """R, for which RRᵀ is a generalised inverse of `matrix`. The rest is as for `least_norm`."""
    values, vectors, is_null = _diagonalised(matrix, apply, is_gram)
    roots = jnp.where(is_null, 0, jax.lax.rsqrt(values))
    return jnp.where(jnp.diagonal(matrix)[:, None] <= 0, 0, vectors) * roots[None]


def least_norm(
    is_gram: bool, matrix: Submatrix, apply: LinearMap, b: Vector, x: Vector, is_needed: Flag
) -> Vector:
    """The least-norm solution if it `is_needed`, and otherwise `x`.

    Args:
        is_gram: Whether the matrix is AᴴA with no curvature of R added. Its rounding error along
            a null direction is then of the order of eps², and not eps.
        apply: Multiplies by it through its factors, which does not square their condition number.
    """

    def solve_with(n: int) -> Vector:
        used, padding = matrix.is_used[:n], (0, len(b) - n)
        part = jnp.where(used[:, None] & used[None], matrix.dense(n), 0)
        found = _pseudo_solve(part, lambda v: apply(jnp.pad(v, padding))[:n], b[:n], is_gram)
        return jnp.pad(jnp.where(jnp.diagonal(part) <= 0, 0, found), padding)

    sizes = [len(b)]
    while sizes[0] >= _BUCKET_RATIO * _MIN_BUCKET:
        sizes.insert(0, sizes[0] // _BUCKET_RATIO)
    return _jax.when(is_needed, lambda _: _jax.smallest_fit(matrix.size, sizes, solve_with), x)


def _pseudo_solve(matrix: Matrix, apply: LinearMap, b: Vector, is_gram: bool) -> Vector:
    values, vectors, is_null = _diagonalised(matrix, apply, is_gram)
    null_space = lapack.orthonormal_basis(vectors, is_null)

    def onto_range(v: Vector) -> Vector:
        return v - _jax.matmul(null_space, _jax.matmul(v, null_space))

    coordinates = _jax.matmul(onto_range(b), vectors)
    return onto_range(_jax.matmul(vectors, jnp.where(is_null, 0, coordinates / values)))


def _diagonalised(matrix: Matrix, apply: LinearMap, is_gram: bool) -> tuple[Vector, Matrix, Array]:
    """The rising diagonal of VᵀKV; V; and which of its columns are null directions.

    The rank is decided once K has a unit diagonal. Its zero rows count as those of the identity.
    """
    diagonal = jnp.diagonal(matrix)
    live, scale = ~(diagonal <= 0), jax.lax.rsqrt(positive(diagonal))

    def balanced(v: Vector) -> Vector:
        return jnp.where(live, scale * apply(jnp.where(live, scale * v, 0)), v)

    part = scale[:, None] * matrix * scale[None, :]
    part = jnp.where(live[:, None] & live[None, :], part, jnp.eye(len(part), dtype=part.dtype))
    values, vectors = _eigenpairs(part, balanced)
    is_null = values <= _tree.eps(values) ** 1.25
    if is_gram:
        is_null &= values <= _eigenvalue_error(values)
    return values, scale[:, None] * vectors, is_null


def _eigenpairs(matrix: Matrix, apply: LinearMap) -> tuple[Vector, Matrix]:
    """Rising eigenvalues of a matrix with a unit diagonal, to about eps^1.5, and their vectors.

    Those below eps drown in the rounding of `matrix`. The Rayleigh–Ritz method finds the small
    ones again from `apply`.
    """
    _, vectors = lapack.eigh(matrix)
    projected = _jax.matmul(vectors.T, jax.vmap(apply, in_axes=1, out_axes=1)(vectors))
    values, cut = jnp.diagonal(projected), _tree.eps(matrix) ** 0.5
    # The large ones are shrunk to just above the cut, where they drown nothing.
    is_small = (values <= cut)[:, None] & (values <= cut)[None, :]
    _, rotation = lapack.eigh(jnp.where(is_small, projected, jnp.diag(cut * (1 + values))))
    values = jnp.sum(rotation * _jax.matmul(projected, rotation), axis=0)
    return values, _jax.matmul(vectors, rotation)


def _eigenvalue_error(values: Vector) -> Scalar:
    """A generous bound on the error in the least of the `values` from `_eigenpairs`.

    The other small ones leave their rounding in it, and a large μ leaks (eps‖K‖)²/μ.
    """
    eps = _tree.eps(values)
    leaks = eps * jnp.max(values) ** 2 / values
    return _SAFETY * eps * jnp.sum(jnp.where(values <= eps**0.5, jnp.abs(values), leaks))
