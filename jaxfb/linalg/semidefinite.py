"""Two ways to solve a symmetric semi-definite system that may be singular."""

import abc
import math
from collections.abc import Callable
from typing import TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from jaxfb import _jax, _tree
from jaxfb._jax.entries import read
from jaxfb._types import Count, Flag, LinearMap, Scalar
from jaxfb.linalg import lapack
from jaxfb.linalg.cholesky import Submatrix, solve_definite
from jaxfb.linalg.conjugate_gradient import conjugate_gradient

Matrix = Float[Array, "n n"]
Vector = Float[Array, " n"]
# Multiplies a vector by a power of the map's diagonal, and projects it back on the map's space.
Rescale: TypeAlias = Callable[[PyTree, float], PyTree]

# The first damping in units of eps, and its growth each time that the factorisation fails.
DAMPING, _DAMPING_GROWTH = 4, 100
# How far a condition number must stay below 1/(size · eps) for a matrix to count as regular.
_SAFETY, _MIN_SIZE = 64, 32
# Eigenvalues cost the cube of the size with its padding, so sizes come in buckets of this ratio.
_BUCKET_RATIO, _MIN_BUCKET = 4, 64


class AbstractLinearSolver(eqx.Module):
    @abc.abstractmethod
    def factorised(self, matrix: Submatrix, apply: LinearMap, b: Vector) -> Vector:
        """Solves with `matrix`.

        The pytree `apply` multiplies by it through its factors, which does not square their
        condition number.
        """

    @abc.abstractmethod
    def matrix_free(
        self, apply: LinearMap, b: PyTree, dimension: Count, rescale: Rescale
    ) -> PyTree:
        """Solves with a map on a space of the given dimension."""


class Damped(AbstractLinearSolver):
    """For Newton steps: (K + δ diag K)⁻¹b with δ at rounding level (Marquardt, 1963).

    Along a null direction the answer is huge, so the line search follows it to the boundary of the
    manifold. That is how a support too large to be the solution's loses entries.

    Attributes:
        rtol: The relative residual at which the matrix-free solve stops.
        max_steps: Its budget.
    """

    rtol: Scalar
    max_steps: Count

    def factorised(self, matrix: Submatrix, apply: LinearMap, b: Vector) -> Vector:
        diagonal = positive(matrix.diagonal())
        first = DAMPING * _tree.eps(b)
        count = math.ceil(-math.log(first, _DAMPING_GROWTH))
        dampings = _tree.as_real(first * float(_DAMPING_GROWTH) ** np.arange(count), b)

        def solve(damping: Scalar) -> Vector:
            return solve_definite(matrix.shifted(damping * diagonal), b[None])[0]

        def in_turn() -> Vector:
            return jax.lax.while_loop(
                lambda state: ~jnp.isfinite(state[0][0]) & (state[1] < count),
                lambda state: (solve(read(dampings, state[1])), state[1] + 1),
                (jnp.full_like(b, jnp.nan), jnp.int32(0)),
            )[0]

        def all_at_once() -> Vector:
            found = jax.vmap(solve)(dampings)
            return found[jnp.argmax(jnp.isfinite(found[:, 0]))]

        return _jax.on_cpu(in_turn, all_at_once)

    def matrix_free(
        self, apply: LinearMap, b: PyTree, dimension: Count, rescale: Rescale
    ) -> PyTree:
        return conjugate_gradient(apply, b, self.rtol, self.max_steps, lambda r: rescale(r, -1))[0]


class LeastNorm(AbstractLinearSolver):
    """For derivatives: the pseudo-inverse, or NaN if an iteration cannot reach it.

    Attributes:
        is_gram: Whether the map is AᴴA with no curvature of R added. Its rounding error along a
            null direction is then of the order of eps², and not eps.
    """

    is_gram: bool = eqx.field(static=True)

    def factorised(self, matrix: Submatrix, apply: LinearMap, b: Vector) -> Vector:
        # A zero column is an exact null direction, which an eigenvector would only approximate.
        diagonal = matrix.diagonal()
        is_live, diagonal = ~(diagonal <= 0), positive(diagonal)
        b, roots = jnp.where(is_live, b, 0), jnp.sqrt(diagonal)
        # One step of inverse iteration reveals a null direction, which the pivots may not.
        probe = jnp.where(is_live, _tree.random_like(b), 0)
        x, inverse_probe = solve_definite(
            matrix.shifted(jnp.where(is_live, 0, diagonal)), jnp.stack([b, roots * probe])
        )
        rounding = _SAFETY * _tree.eps(b) * _tree.as_real(jnp.maximum(matrix.size, _MIN_SIZE), b)
        is_singular = ~(jnp.sum((rounding * roots * inverse_probe) ** 2 - probe**2) <= 0)

        def least_norm(x: Vector) -> Vector:
            return _jax.one_by_one(_by_eigenvalues, self.is_gram, matrix, apply, b, x, is_singular)

        return _jax.when(is_singular, least_norm, x)

    def matrix_free(
        self, apply: LinearMap, b: PyTree, dimension: Count, rescale: Rescale
    ) -> PyTree:
        def balanced(v: PyTree) -> PyTree:
            return rescale(apply(rescale(v, -0.5)), -0.5)

        # The iterates stay in the range of the balanced map, so a solution has least norm there.
        def solve(rhs: PyTree, share_of_digits: float) -> tuple[PyTree, Flag]:
            rtol = _tree.eps(b) ** share_of_digits
            return conjugate_gradient(balanced, rhs, rtol, 200 + 10 * dimension)

        def solve_within_range(_: tuple[PyTree, Flag]) -> tuple[PyTree, Flag]:
            within_range, found = solve(balanced(b), 0.8)
            x, converged = solve(within_range, 0.6)
            return x, found & converged

        b = rescale(b, -0.5)
        first = solve(b, 0.7)
        x, converged = _jax.when(~first[1], solve_within_range, first)
        return _tree.scale(jnp.where(converged, 1, jnp.nan), rescale(x, -0.5))


def positive(diagonal: Array) -> Array:
    """`diagonal` with its largest entry in place of each zero, so that it can be divided by."""
    return jnp.where(diagonal > 0, diagonal, _tree.unit(diagonal))


def _by_eigenvalues(
    is_gram: bool, matrix: Submatrix, apply: LinearMap, b: Vector, x: Vector, is_needed: Flag
) -> Vector:
    """The least-norm solution if it `is_needed`, and otherwise `x`."""

    def solve_with(n: int) -> Vector:
        diagonal = matrix.diagonal()[:n]
        live, scale = ~(diagonal <= 0), jax.lax.rsqrt(positive(diagonal))

        def balanced(v: Vector) -> Vector:
            product = apply(jnp.pad(jnp.where(live, scale * v, 0), (0, len(b) - n)))
            return jnp.where(live, scale * product[:n], v)

        part = scale[:, None] * matrix.dense(n) * scale[None, :]
        part = jnp.where(live[:, None] & live[None, :], part, jnp.eye(n, dtype=b.dtype))
        found = _pseudo_solve(part, balanced, scale, b[:n], is_gram)
        return jnp.pad(jnp.where(live, found, 0), (0, len(b) - n))

    sizes = [len(b)]
    while sizes[0] >= _BUCKET_RATIO * _MIN_BUCKET:
        sizes.insert(0, sizes[0] // _BUCKET_RATIO)
    return _jax.when(is_needed, lambda _: _jax.smallest_fit(matrix.size, sizes, solve_with), x)


def _pseudo_solve(
    balanced: Matrix, apply: LinearMap, scale: Vector, b: Vector, is_gram: bool
) -> Vector:
    """K⁺b, with the rank decided on `balanced` = SKS, and the norm taken in the original."""
    values, vectors = _eigenpairs(balanced, apply)
    null = values <= _tree.eps(b) ** 1.25
    if is_gram:
        null &= values <= _eigenvalue_error(values)
    # The null directions come first, so the leading columns of Q span them.
    null_space = jnp.where(null[None, :], jnp.linalg.qr(scale[:, None] * vectors)[0], 0)

    def onto_range(v: Vector) -> Vector:
        return v - _tree.matmul(null_space, _tree.matmul(v, null_space))

    coordinates = _tree.matmul(scale * onto_range(b), vectors)
    return onto_range(scale * _tree.matmul(vectors, jnp.where(null, 0, coordinates / values)))


def _eigenpairs(matrix: Matrix, apply: LinearMap) -> tuple[Vector, Matrix]:
    """Rising eigenvalues of a matrix with a unit diagonal, to about eps^1.5, and their vectors.

    Those below eps drown in the rounding of `matrix`. The Rayleigh–Ritz method finds the small
    ones again from `apply`.
    """
    _, vectors = lapack.eigh(matrix)
    projected = _tree.matmul(vectors.T, jax.vmap(apply, in_axes=1, out_axes=1)(vectors))
    values, cut = jnp.diagonal(projected), _tree.eps(matrix) ** 0.5
    # The large ones are shrunk to just above the cut, where they drown nothing.
    is_small = (values <= cut)[:, None] & (values <= cut)[None, :]
    _, rotation = lapack.eigh(jnp.where(is_small, projected, jnp.diag(cut * (1 + values))))
    values = jnp.sum(rotation * _tree.matmul(projected, rotation), axis=0)
    return values, _tree.matmul(vectors, rotation)


def _eigenvalue_error(values: Vector) -> Scalar:
    """A generous bound on the error in the least of the `values` from `_eigenpairs`.

    The other small ones leave their rounding in it, and a large μ leaks eps²/μ through its vector.
    """
    eps = _tree.eps(values)
    return _SAFETY * eps * jnp.sum(jnp.where(values <= eps**0.5, jnp.abs(values), eps / values))
