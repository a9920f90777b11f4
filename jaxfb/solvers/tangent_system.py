"""The linear system on the active manifold, which Newton's method and derivatives both solve.

Its matrix is the Riemannian Hessian of F + R: the Hessian of F on the tangent space T, plus the
curvature of R and of the manifold. Small systems are factorised, and large ones are not formed.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from jaxfb import _jax, _tree
from jaxfb._kernels.ranking import flagged_first
from jaxfb._krylov import LinearMap
from jaxfb._tree import Scalar
from jaxfb.losses.hessians import AbstractHessian, AbstractRowHessian, along_rows
from jaxfb.manifolds.base import AbstractManifold
from jaxfb.solvers.backward import structure_of
from jaxfb.solvers.linear_solvers import AbstractLinearSolver
from jaxfb.solvers.rows import is_restrictable, ladder, occupied_rows, spread

MAX_FACTORISED = 1024
# Up to this dimension a Newton step costs so little that it pays to finish shedding.
CHEAP_DIMENSION = 344
_MAX_BASIS_ENTRIES = 2**19


class TangentSystem(NamedTuple):
    """K = P_T ∇²F P_T + U/γ at `manifold.point`, where the gradient of F is `loss_gradient`.

    U is the curvature of `strength` · R.
    """

    hessian: AbstractHessian
    manifold: AbstractManifold
    loss_gradient: PyTree
    strength: Scalar | None = None

    def curvature(self, v: PyTree) -> PyTree:
        """Uv/γ, for a tangent vector."""
        if self.strength is None:
            return self.manifold.hessian(v, self.loss_gradient)
        gradient = _tree.scale(1 / self.strength, self.loss_gradient)
        return _tree.scale(self.strength, self.manifold.hessian(v, gradient))

    def __call__(self, v: PyTree) -> PyTree:
        """Kv, for a tangent vector."""
        return self.manifold.project(_tree.add(self.hessian(v), self.curvature(v)))


def solve_system(
    system: TangentSystem, regularizer: Any, b: PyTree, solver: AbstractLinearSolver
) -> PyTree:
    """The tangent vector d with Kd = b, for a tangent `b`, at a cost that follows dim T."""
    hessian, x = system.hessian, system.manifold.point
    if isinstance(hessian, AbstractRowHessian) and is_restrictable(regularizer, x):
        occupied = occupied_rows(system.manifold)
        order = flagged_first(occupied)
        return _jax.smallest_fit(
            jnp.sum(occupied, dtype=jnp.int32),
            _row_sizes(hessian, len(x), regularizer.is_polyhedral(x)),
            lambda size: _on_rows(system, regularizer, order[:size], b, solver),
        )
    full = _tree.real_size(x)
    top = min(full, MAX_FACTORISED, _MAX_BASIS_ENTRIES // full)
    sizes = [min(size, full) for size in ladder(top, 16, 4)] if top >= min(full, 16) else []
    return _jax.smallest_fit(
        system.manifold.dimension,
        sizes if full in sizes else [*sizes, None],
        lambda size: (
            _in_basis(system, size, b, solver) if size else _matrix_free(system, b, solver)
        ),
    )


def _row_sizes(hessian: AbstractRowHessian, n: int, polyhedral: bool) -> list[int]:
    """A polyhedral solution has at most rank-many rows; curvature allows for more."""
    rank = min(hessian.max_rank, MAX_FACTORISED)
    sizes = ladder(rank, max(24, rank // 5), 2)
    if rank < 128 or not polyhedral or rank < hessian.max_rank:
        sizes.append(max(2 * sizes[-1], 128))
    if not polyhedral or rank < hessian.max_rank:
        sizes.append(max(2 * sizes[-1], hessian.max_rank))
    if sizes[-1] < CHEAP_DIMENSION:
        sizes.append(CHEAP_DIMENSION)
    return [size for size in sizes if size < 0.8 * n] + [n]


def _on_rows(
    system: TangentSystem,
    regularizer: Any,
    rows: Array,
    b: Array,
    solver: AbstractLinearSolver,
) -> Array:
    hessian, x = system.hessian, system.manifold.point
    assert isinstance(hessian, AbstractRowHessian)
    if len(rows) == len(x):
        return _on_all_rows(system, b, solver)
    manifold = structure_of(regularizer.restrict(rows, x), x[rows])
    local = TangentSystem(
        hessian.restrict(rows), manifold, system.loss_gradient[rows], system.strength
    )
    return spread(rows, _on_all_rows(local, b[rows], solver), x)


def _on_all_rows(system: TangentSystem, b: Array, solver: AbstractLinearSolver) -> Array:
    hessian, manifold = system.hessian, system.manifold
    assert isinstance(hessian, AbstractRowHessian)
    size = _tree.real_size(b)
    if size > MAX_FACTORISED or not hessian.is_dense:
        return _matrix_free(system, b, solver)
    if b.ndim > 1 or _tree.is_complex(b):
        return _in_basis(system, size, b, solver)
    active = occupied_rows(manifold)
    curvature = jax.vmap(system.curvature)(jnp.eye(size, dtype=b.dtype))
    return _factorised(hessian.matrix() + curvature, system, active, b, solver)


def _in_basis(system: TangentSystem, size: int, b: PyTree, solver: AbstractLinearSolver) -> PyTree:
    manifold = system.manifold
    basis = jax.vmap(manifold.embed)(jnp.eye(size, dtype=_tree.real_dtype(b)))
    rows = jax.vmap(_tree.to_real)(basis)
    pushed = jax.vmap(lambda v: _tree.add(system.hessian(v), system.curvature(v)))(basis)
    matrix = _tree.matmul(rows, jax.vmap(_tree.to_real)(pushed).T)
    active = jnp.arange(size, dtype=jnp.int32) < manifold.dimension

    def apply(coordinates: Array) -> Array:
        return _tree.matmul(rows, _tree.to_real(system(manifold.embed(coordinates))))

    coordinates = _factorised(matrix, apply, active, _tree.matmul(rows, _tree.to_real(b)), solver)
    return manifold.embed(coordinates)


def _factorised(
    matrix: Float[Array, "n n"],
    apply: LinearMap,
    active: Array,
    b: Array,
    solver: AbstractLinearSolver,
) -> Array:
    """Solves on the `active` coordinates, with a multiple of the identity padding the rest."""
    padding = _tree.unit(jnp.diagonal(matrix))
    padded = jnp.where(active[:, None] & active[None, :], matrix, 0)
    padded = jnp.where(active[:, None], padded, padding * jnp.eye(len(b), dtype=b.dtype))
    size = jnp.max(jnp.where(active, jnp.arange(1, len(b) + 1, dtype=jnp.int32), 0))

    def apply_padded(v: Array) -> Array:
        return jnp.where(active, apply(jnp.where(active, v, 0)), padding * v)

    solution = solver.factorised(padded, apply_padded, jnp.where(active, b, 0), size)
    return jnp.where(active, solution, 0)


def _matrix_free(system: TangentSystem, b: PyTree, solver: AbstractLinearSolver) -> PyTree:
    manifold, diagonal = system.manifold, None
    if isinstance(system.hessian, AbstractRowHessian):
        diagonal = along_rows(system.hessian.diagonal(), b)
        diagonal = jnp.where(diagonal > 0, diagonal, _tree.unit(diagonal))

    def rescale(v: PyTree, power: float) -> PyTree:
        return v if diagonal is None else manifold.project(_tree.scale(diagonal**power, v))

    return solver.matrix_free(system, b, manifold.dimension, rescale)
