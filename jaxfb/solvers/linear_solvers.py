"""Two ways to solve a symmetric semi-definite system that may be singular."""

import abc
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from jaxfb import _jax, _krylov, _tree
from jaxfb._kernels.cholesky import solve_definite
from jaxfb._krylov import LinearMap
from jaxfb._tree import Flag, Scalar
from jaxfb.solvers.inertia import Count

Matrix = Float[Array, "n n"]
Vector = Float[Array, " n"]
# Multiplies a vector by a power of the map's diagonal, and projects it back on the map's space.
Rescale = Callable[[PyTree, float], PyTree]


class AbstractLinearSolver(eqx.Module):
    @abc.abstractmethod
    def factorised(self, matrix: Matrix, apply: LinearMap, b: Vector, size: Count) -> Vector:
        """Solves with a dense matrix, which from `size` on is diagonal, as `b` is zero.

        `apply` multiplies by it through its factors, which does not square their condition number.
        """

    @abc.abstractmethod
    def matrix_free(
        self, apply: LinearMap, b: PyTree, dimension: Count, rescale: Rescale
    ) -> PyTree:
        """Solves with a map on a space of the given dimension."""


class Damped(AbstractLinearSolver):
    """For Newton steps. Along a null direction the answer is huge, so that the line search
    follows it to the edge of the manifold: that is how a support too large to be the solution's
    sheds entries.

    Attributes:
        rtol: The relative residual at which the matrix-free solve stops.
        max_steps: Its budget.
    """

    rtol: Scalar
    max_steps: Count

    def factorised(self, matrix: Matrix, apply: LinearMap, b: Vector, size: Count) -> Vector:
        balanced, scale = _balance(matrix)
        identity = jnp.eye(len(b), dtype=b.dtype)

        def attempt(state: tuple[Vector, Scalar]) -> tuple[Vector, Scalar]:
            damping = state[1]
            damped = balanced + damping * identity
            return solve_definite(damped, (scale * b)[None], size)[0], 100 * damping

        def failed(state: tuple[Vector, Scalar]) -> Flag:
            return ~jnp.isfinite(state[0][0]) & (state[1] < 1)

        start = jnp.full_like(b, jnp.nan), _tree.as_real(4 * _tree.eps(b), b)
        return scale * jax.lax.while_loop(failed, attempt, start)[0]

    def matrix_free(
        self, apply: LinearMap, b: PyTree, dimension: Count, rescale: Rescale
    ) -> PyTree:
        return _krylov.conjugate_gradient(
            apply, b, self.rtol, self.max_steps, lambda r: rescale(r, -1)
        )[0]


class LeastNorm(AbstractLinearSolver):
    """For derivatives: the pseudo-inverse, or NaN if an iteration cannot reach it.

    Attributes:
        is_gram: Whether the map is AᴴA with no curvature of R added. Its rounding error along a
            null direction is then of the order of eps², and not eps.
    """

    is_gram: bool = eqx.field(static=True)

    def factorised(self, matrix: Matrix, apply: LinearMap, b: Vector, size: Count) -> Vector:
        # A zero column is an exact null direction, which an eigenvector would only approximate.
        is_zero = jnp.diagonal(matrix) <= 0
        filler = jnp.where(is_zero, _tree.unit(jnp.diagonal(matrix)), 0)
        (balanced, scale), b = _balance(matrix + jnp.diag(filler)), jnp.where(is_zero, 0, b)
        probe = jnp.where(jnp.arange(len(b), dtype=size.dtype) < size, _tree.random_like(b), 0)
        x, inverse_probe = solve_definite(balanced, jnp.stack([scale * b, probe]), size)
        # One step of inverse iteration reveals a null direction, which the pivots may not.
        regular = 64 * len(b) * _tree.eps(b) * _tree.norm(inverse_probe) <= _tree.norm(probe)
        return _jax.when(
            ~regular,
            lambda _: _pseudo_solve(
                balanced, scale, lambda v: apply(v) + filler * v, b, self.is_gram
            ),
            scale * x,
        )

    def matrix_free(
        self, apply: LinearMap, b: PyTree, dimension: Count, rescale: Rescale
    ) -> PyTree:
        def balanced(v: PyTree) -> PyTree:
            return rescale(apply(rescale(v, -0.5)), -0.5)

        # The iterates stay in the range of the balanced map, so a solution has least norm there.
        def solve(rhs: PyTree, exponent: float) -> tuple[PyTree, Flag]:
            return _krylov.conjugate_gradient(
                balanced, rhs, _tree.eps(b) ** exponent, 200 + 10 * dimension
            )

        def solve_within_range(_: Any) -> tuple[PyTree, Flag]:
            within_range, found = solve(balanced(b), 0.8)
            x, converged = solve(within_range, 0.6)
            return x, found & converged

        b = rescale(b, -0.5)
        first = solve(b, 0.7)
        x, converged = _jax.when(~first[1], solve_within_range, first)
        return _tree.scale(jnp.where(converged, 1, jnp.nan), rescale(x, -0.5))


def _balance(matrix: Matrix) -> tuple[Matrix, Vector]:
    """SKS with a unit diagonal, and S: the scales of the columns then do not matter."""
    diagonal = jnp.diagonal(matrix)
    scale = jax.lax.rsqrt(jnp.where(diagonal > 0, diagonal, _tree.unit(diagonal)))
    return scale[:, None] * matrix * scale[None, :], scale


def _pseudo_solve(
    balanced: Matrix, scale: Vector, apply: LinearMap, b: Vector, is_gram: bool
) -> Vector:
    """K⁺b, with the rank decided on the balanced matrix and the norm taken in the original."""
    values, vectors = _eigenpairs(balanced, lambda v: scale * apply(scale * v))
    null = values <= _tree.eps(b) ** 1.25
    if is_gram:
        null &= values <= _eigenvalue_error(values)
    # The null directions come first, so the leading columns of Q span them.
    kernel = jnp.where(null[None, :], jnp.linalg.qr(scale[:, None] * vectors)[0], 0)

    def off_kernel(v: Vector) -> Vector:
        return v - _tree.matmul(kernel, _tree.matmul(v, kernel))

    coordinates = _tree.matmul(scale * off_kernel(b), vectors)
    return off_kernel(scale * _tree.matmul(vectors, jnp.where(null, 0, coordinates / values)))


def _eigenpairs(matrix: Matrix, apply: LinearMap) -> tuple[Vector, Matrix]:
    """Rising eigenvalues of a matrix with a unit diagonal, to about eps^1.5, and their vectors.

    Those below eps drown in the rounding of `matrix`. The Rayleigh–Ritz method finds the small
    ones again from `apply`.
    """
    _, vectors = jnp.linalg.eigh(jnp.where(jnp.isfinite(matrix), matrix, 0))
    projected = _tree.matmul(vectors.T, jax.vmap(apply, in_axes=1, out_axes=1)(vectors))
    values, cut = jnp.diagonal(projected), _tree.eps(matrix) ** 0.5
    # The large ones are shrunk to just above the cut, where they drown nothing.
    is_small = values <= cut
    shrunk = jnp.where(
        is_small[:, None] & is_small[None, :], projected, jnp.diag(cut * (1 + values))
    )
    _, rotation = jnp.linalg.eigh(jnp.where(jnp.isfinite(shrunk), shrunk, 0))
    return jnp.sum(rotation * _tree.matmul(projected, rotation), axis=0), _tree.matmul(
        vectors, rotation
    )


def _eigenvalue_error(values: Vector) -> Scalar:
    """A generous bound on the error in the least of the `values` from `_eigenpairs`.

    The other small ones leave their rounding in it, and a large μ leaks eps²/μ through its vector.
    """
    eps = _tree.eps(values)
    return 64 * eps * jnp.sum(jnp.where(values <= eps**0.5, jnp.abs(values), eps / values))
