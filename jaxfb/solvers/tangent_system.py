"""The linear system on the active manifold, which Newton's method and derivatives both solve.

Its matrix is the Riemannian Hessian of F + R: the Hessian of F on the tangent space T, plus the
curvature of R and of the manifold. Small systems are factorised, and large ones are not formed.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.tree_util import Partial
from jaxtyping import Array, PyTree

from jaxfb import _jax, _tree
from jaxfb._jax.blocks import BLOCK, Block, map_blocks
from jaxfb._types import Flag, Scalar
from jaxfb.linalg.cholesky import Submatrix
from jaxfb.linalg.semidefinite import AbstractLinearSolver, Preconditioner, positive
from jaxfb.linalg.top_k import flagged_first
from jaxfb.manifolds.base import AbstractKnownDiagonal, AbstractManifold
from jaxfb.manifolds.support import AbstractBlockCurved
from jaxfb.operators.curvature import along_rows
from jaxfb.operators.hessians import AbstractFeatureHessian, AbstractHessian, GramHessian
from jaxfb.regularizers.base import AbstractBlockSeparable, AbstractPartlySmooth
from jaxfb.solvers import features, tuning
from jaxfb.solvers.backward import manifold_of


class TangentSystem(NamedTuple):
    """K = P_T ∇²F P_T + U/γ at `manifold.point`, where the gradient of F is `loss_gradient`.

    U is the curvature of sR, for the continuation factor s. `gram` is ∇²F multiplied out, if the
    caller has it and `hessian` is not that already.
    """

    hessian: AbstractHessian
    manifold: AbstractManifold
    loss_gradient: PyTree
    factor: Scalar | float = 1.0
    gram: GramHessian | None = None

    def gradient(self) -> PyTree:
        return self.manifold.objective_gradient(self.loss_gradient, self.factor)

    def curvature(self, v: PyTree) -> PyTree:
        """Uv/γ, for a tangent vector."""
        gradient = _tree.scale(1 / self.factor, self.loss_gradient)
        return _tree.scale(self.factor, self.manifold.hessian(v, gradient))

    def __call__(self, v: PyTree) -> PyTree:
        """Kv, for a tangent vector."""
        return self.manifold.project(_tree.add(self.hessian(v), self.curvature(v)))


@_jax.traced_once
def solve_system(
    system: TangentSystem,
    regularizer: AbstractPartlySmooth,
    b: PyTree,
    solver: AbstractLinearSolver,
    is_wanted: Flag,
) -> PyTree:
    """The tangent vector d with Kd = b, for a tangent `b`, at a cost that follows dim T.

    A member of a batch that has no use for d says so by `is_wanted`, and costs next to nothing.
    """
    hessian, full = system.hessian, _tree.real_size(b)
    gram = hessian if isinstance(hessian, GramHessian) else system.gram
    if gram is not None and features.has_pieces(regularizer, b):
        return _in_gram(system, gram, b, solver, is_wanted)
    if isinstance(hessian, AbstractFeatureHessian) and features.is_restrictable(regularizer, b):
        needed, full = jnp.sum(features.active(system.manifold), dtype=jnp.int32), len(b)
        sizes = _feature_buckets(hessian, regularizer.is_polyhedral(b), b)
        solve = _on_features
    else:
        largest = min(full, tuning.MAX_FACTORISED, tuning.MAX_BASIS // full)
        needed, sizes = system.manifold.dimension, [largest] * (largest >= min(full, BLOCK))
        solve = _in_basis

    def if_wanted(size: int, *arguments: PyTree) -> PyTree:
        system, regularizer, b, solver, is_wanted = arguments
        return _jax.select(is_wanted, lambda b: solve(size, system, regularizer, b, solver), b)

    def solve_with(size: int | None) -> PyTree:
        if size is None:
            return solve_matrix_free(system, b, solver)
        return _jax.one_by_one(
            functools.partial(if_wanted, size), system, regularizer, b, solver, is_wanted
        )

    needed = jnp.where(is_wanted, needed, 0)
    return _jax.smallest_fit(needed, sizes if full in sizes else [*sizes, None], solve_with)


def _feature_buckets(hessian: AbstractFeatureHessian, is_polyhedral: bool, x: Array) -> list[int]:
    n, room = len(x), features.room(hessian.max_rank, is_polyhedral)
    if is_polyhedral:
        # A system with more features than samples is singular, and only met on the way.
        room = features.whole_blocks(max(hessian.max_rank, tuning.CHEAP_DIMENSION))
    room = n if n <= max(room, tuning.MAX_WHOLE) else room
    factorised = min(room, _max_factorised(hessian, is_polyhedral) // _tree.real_size(x[0]))
    sizes = features.buckets(factorised, hessian.max_rank, x) if factorised else []
    # Conjugate gradient gains from a restriction too, if that leaves out most features.
    restricted = min(room, features.whole_blocks(n / 2))
    return sizes + [restricted] * (n > tuning.MAX_WHOLE and restricted > factorised)


def _max_factorised(hessian: AbstractFeatureHessian, is_polyhedral: bool) -> int:
    if hessian.is_dense:
        return tuning.MAX_FACTORISED
    # With a curved R, more features than samples can be active, and R alone holds most of them.
    # That is too ill-conditioned for conjugate gradient in single precision.
    return 0 if is_polyhedral else tuning.MAX_SPARSE_FACTORISED


def _in_gram(
    system: TangentSystem,
    gram: GramHessian,
    b: Array,
    solver: AbstractLinearSolver,
    is_wanted: Flag,
) -> Array:
    """For a diagonal U, solves with the active rows and columns of `gram`, where they lie."""
    active = features.active(system.manifold)
    order, count = flagged_first(active), jnp.sum(active & is_wanted, dtype=jnp.int32)
    shift = features.take(system.curvature(jnp.ones_like(b)), order)
    matrix, apply = Submatrix(gram.gram, order, shift, count), Partial(_in_order, system, order)
    return features.spread(order, solver.factorised(matrix, apply, features.take(b, order)), b)


def _in_order(system: TangentSystem, order: Array, v: Array) -> Array:
    spread = features.spread(order, v, v).reshape(system.manifold.point.shape)
    return features.take(system(spread).ravel(), order)


def _on_features(
    size: int,
    system: TangentSystem,
    regularizer: AbstractBlockSeparable,
    b: Array,
    solver: AbstractLinearSolver,
) -> Array:
    """Solves on `size` features, the first of which are the active ones."""
    assert isinstance(system.hessian, AbstractFeatureHessian)
    x, active = system.manifold.point, features.active(system.manifold)
    chosen, count = flagged_first(active)[:size], jnp.sum(active, dtype=jnp.int32)
    hessian = system.hessian.restrict(chosen, count)
    manifold = manifold_of(regularizer.restrict(chosen, x), features.take(x, chosen))
    gradient, b = features.take(system.loss_gradient, chosen), features.take(b, chosen)
    local = TangentSystem(hessian, manifold, gradient, system.factor)

    def curvature(block: Block) -> Array:
        if size < len(x):
            return jax.vmap(local.curvature)(_axes(block.of(jnp.arange(size)), size, b))
        # In their own order, groups are quicker to sum over.
        return jax.vmap(system.curvature)(_axes(block.of(chosen), size, b))[:, chosen]

    if _tree.real_size(b) > _max_factorised(hessian, regularizer.is_polyhedral(x)):
        found = solve_matrix_free(local, b, solver)
    elif hessian.has_entry_matrix:
        found = _on_entries(local, regularizer.is_polyhedral(x), b, solver)
    elif b.ndim > 1 or _tree.is_complex(b) or not hessian.has_matrix:
        found = _in_basis(_tree.real_size(b), local, regularizer, b, solver)
    else:
        # The features are a basis of T themselves.
        matrix = hessian.matrix()
        if not regularizer.is_polyhedral(x):
            matrix = map_blocks(
                lambda block, flat=matrix: block.of(flat) + curvature(block), count, size
            )
        found = solver.factorised(Submatrix.leading(matrix, count), local, b)
    return features.spread(chosen, found, x)


def _on_entries(
    system: TangentSystem, is_polyhedral: bool, b: Array, solver: AbstractLinearSolver
) -> Array:
    """Solves on the active entries of a matrix x."""
    assert isinstance(system.hessian, AbstractFeatureHessian)
    active = system.manifold.project(jnp.ones_like(b)).ravel() != 0
    order, count = flagged_first(active), jnp.sum(active, dtype=jnp.int32)
    flat = system.hessian.entry_matrix(order, count)

    def with_curvature(block: Block) -> Array:
        axes = _axes(block.of(order), b.size, b).reshape(-1, *b.shape)
        return block.of(flat) + jax.vmap(system.curvature)(axes).reshape(-1, b.size)[:, order]

    matrix = flat if is_polyhedral else map_blocks(with_curvature, count, b.size)
    apply, rhs = Partial(_in_order, system, order), features.take(b.ravel(), order)
    found = solver.factorised(Submatrix.leading(matrix, count), apply, rhs)
    return features.spread(order, found, rhs).reshape(b.shape)


def _in_basis(
    size: int,
    system: TangentSystem,
    _regularizer: AbstractPartlySmooth,
    b: PyTree,
    solver: AbstractLinearSolver,
) -> PyTree:
    """Solves in an orthonormal basis of T, padded to `size` vectors."""
    manifold, dimension = system.manifold, system.manifold.dimension
    embed = jax.vmap(lambda coordinates: _tree.to_real(manifold.embed(coordinates)))
    basis = map_blocks(
        lambda block: embed(_axes(block.of(jnp.arange(size)), size, b)), dimension, size
    )

    def product(flat: Array) -> Array:
        v = _tree.from_real(b, flat)
        return _jax.matmul(basis, _tree.to_real(_tree.add(system.hessian(v), system.curvature(v))))

    def apply(system: TangentSystem, basis: Array, coordinates: Array) -> Array:
        return _jax.matmul(basis, _tree.to_real(system(system.manifold.embed(coordinates))))

    matrix = map_blocks(lambda block: jax.vmap(product)(block.of(basis)), dimension, size)
    b_in_basis = _jax.matmul(basis, _tree.to_real(b))
    leading = Submatrix.leading(matrix, dimension)
    return manifold.embed(solver.factorised(leading, Partial(apply, system, basis), b_in_basis))


def _axes(indices: Array, size: int, like: PyTree) -> Array:
    """Some rows of the identity matrix."""
    return jax.nn.one_hot(indices, size, dtype=_tree.real_dtype(like))


def solve_matrix_free(system: TangentSystem, b: PyTree, solver: AbstractLinearSolver) -> PyTree:
    return solver.matrix_free(system, b, system.manifold.dimension, _jacobi(system, b))


def _jacobi(system: TangentSystem, like: PyTree) -> Preconditioner:
    """Jacobi's preconditioner; by blocks, where the manifold can invert those of U."""
    manifold, factor = system.manifold, system.factor
    of_penalty = (
        manifold.hessian_diagonal() if isinstance(manifold, AbstractKnownDiagonal) else None
    )
    if of_penalty is not None:
        # A random vector shows the mean of the diagonal of ∇²F.
        probe = _tree.random_like(like)
        mean = _tree.dot(probe, system.hessian(probe)) / _tree.dot(probe, probe)
        roots = jax.lax.rsqrt(positive(mean + factor * of_penalty))
        return Preconditioner(Partial(_tree.scale, roots**2), Partial(_tree.scale, roots))
    if not isinstance(system.hessian, AbstractFeatureHessian):
        return Preconditioner(lambda v: v, lambda v: v)
    of_loss, ones = system.hessian.diagonal(), manifold.project(jnp.ones_like(like))
    of_loss = along_rows(jnp.where(along_rows(features.nonzero(ones), of_loss), of_loss, 0), like)
    # Beside a weak column R's curvature is what counts, and its row sums have the right size.
    # Past that of the strongest column they would hide the directions in which R is straight.
    curvature = jnp.minimum(jnp.abs(system.curvature(ones)), jnp.max(of_loss))
    diagonal = positive(jnp.maximum(of_loss, curvature))

    def inverse(v: Array) -> Array:
        if not isinstance(manifold, AbstractBlockCurved):
            return manifold.project(_tree.scale(1 / diagonal, v))
        shift = jnp.where(of_loss > 0, of_loss, diagonal).ravel() / factor
        return manifold.solve_shifted(shift, _tree.scale(1 / factor, manifold.project(v)))

    return Preconditioner(inverse, lambda v: manifold.project(_tree.scale(diagonal**-0.5, v)))
