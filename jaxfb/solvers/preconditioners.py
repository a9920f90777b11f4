"""Rough inverses of the tangent system: one shifted Cholesky factor, or else its diagonal."""

import operator
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.tree_util import Partial
from jaxtyping import Array, PyTree

from jaxfb import _jax, _tree
from jaxfb._jax.blocks import BLOCK, Block, map_blocks
from jaxfb._types import Count, Flag, LinearMap, Scalar
from jaxfb.linalg import cholesky, semidefinite
from jaxfb.linalg.cholesky import Submatrix
from jaxfb.linalg.semidefinite import DAMPING, positive
from jaxfb.linalg.top_k import flagged_first
from jaxfb.manifolds.base import AbstractKnownDiagonal
from jaxfb.manifolds.support import AbstractBlockCurved, AbstractSupport
from jaxfb.operators.curvature import along_rows
from jaxfb.operators.hessians import AbstractFeatureHessian
from jaxfb.regularizers.base import AbstractBlockSeparable, AbstractRegularizer
from jaxfb.solvers import features, tuning
from jaxfb.solvers.backward import is_polyhedral, manifold_of
from jaxfb.solvers.rounding import Norms
from jaxfb.solvers.tangent_system import Step, TangentSystem


class _Chart(NamedTuple):
    """An orthonormal basis of T: the rows of a matrix, or the axes with these indices."""

    basis: Array

    def coordinates(self, v: PyTree) -> Array:
        basis, flat = self.basis, _tree.to_real(v)
        return _jax.matmul(basis, flat) if basis.ndim == 2 else features.take(flat, basis)

    def vector(self, coordinates: Array, like: PyTree) -> PyTree:
        if self.basis.ndim == 2:
            return _tree.from_real(like, _jax.matmul(coordinates, self.basis))
        return _tree.from_real(like, features.spread(self.basis, coordinates, _tree.to_real(like)))


def capacity(hessian: PyTree, regularizer: AbstractRegularizer, x: PyTree) -> int:
    """The largest dimension at which the tangent system is factorised."""
    full = _tree.real_size(x)
    if isinstance(hessian, AbstractFeatureHessian) and features.is_restrictable(regularizer, x):
        # For a sparse A, each column of the system costs a step of conjugate gradient.
        most = tuning.MAX_FACTORISED if hessian.is_dense else tuning.MIN_WORKING_SET
        return min(full, most) * (full <= tuning.MAX_BASIS // BLOCK)
    largest = min(full, tuning.MAX_FACTORISED, tuning.MAX_BASIS // full)
    return largest * (largest >= min(full, BLOCK))


def preconditioner(
    system: TangentSystem,
    regularizer: AbstractRegularizer,
    norms: Norms,
    size: int,
    is_wanted: Flag,
    is_least_norm: bool = False,
) -> tuple[LinearMap, Flag]:
    """About K⁻¹; and whether K was factorised, as it is up to the dimension `size`.

    One that `is_least_norm` is the pseudo-inverse wherever K is singular.
    """
    x, dimension = system.manifold.point, system.manifold.dimension
    otherwise = None
    if size < _tree.real_size(x):
        otherwise = jacobi(system, diagonal_of(system, norms), by_blocks=not is_least_norm)
        if size == 0:
            return otherwise, jnp.array(False)

    fits, is_flat = dimension <= size, is_polyhedral(regularizer, x)
    count, peak = jnp.where(fits & is_wanted, dimension, 0), _tree.max_abs(norms.columns)

    def factorised(
        system: TangentSystem, count: Count, peak: Scalar
    ) -> tuple[Array, _Chart, Submatrix | None]:
        matrix, chart = _matrix(system, is_flat, size, count)
        diagonal = matrix.diagonal()
        damping = (DAMPING + _tree.as_real(count, peak)) * _tree.eps(peak)
        shift = jnp.where(diagonal > 0, damping * diagonal, damping * peak**2 - 2 * diagonal)
        return cholesky.factorise(matrix.shifted(shift)), chart, matrix if is_least_norm else None

    run = operator.call if is_least_norm else _jax.one_by_one
    upper, chart, matrix = run(factorised, system, count, peak)
    is_singular = None if matrix is None else semidefinite.may_be_singular(matrix, upper)

    def inverse(r: PyTree) -> PyTree:
        b = chart.coordinates(r)
        if matrix is not None:
            b = jnp.where(matrix.diagonal() <= 0, 0, b)
        found = cholesky.solve(upper, count, b)
        if is_singular is not None:
            problem = is_flat, matrix, Partial(_in_chart, system._replace(gram=None), chart), b

            def least_norm(found: Array) -> Array:
                return _jax.one_by_one(semidefinite.least_norm, *problem, found, is_singular)

            found = _jax.when(is_singular, least_norm, found)
        found = chart.vector(found, x)
        return found if otherwise is None else _tree.where(fits, found, otherwise(r))

    return inverse, fits


def on_active_features(
    system: TangentSystem,
    regularizer: AbstractRegularizer,
    norms: Norms,
    pull: PyTree,
    solve: Callable[[TangentSystem, AbstractRegularizer, Norms, PyTree, int], Step],
) -> Step:
    """`solve` with these arguments and a `capacity`, on the features in use if there are many."""
    hessian, x = system.hessian, system.manifold.point
    is_wide = features.is_restrictable(regularizer, x) and len(x) > tuning.MAX_WHOLE
    if not (is_wide and isinstance(hessian, AbstractFeatureHessian)):
        return solve(system, regularizer, norms, pull, capacity(hessian, regularizer, x))

    active = features.active(system.manifold)
    order, count = flagged_first(active), jnp.sum(active, dtype=jnp.int32)

    def restricted(size: int | None) -> Step:
        if size is None:
            # So many features are past factorising, or far past the rank of A.
            return solve(system._replace(gram=None), regularizer, norms, pull, 0)
        assert isinstance(regularizer, AbstractBlockSeparable)
        chosen = order[:size]
        start, gradient, columns, own_pull = (
            features.take(v, chosen) for v in (x, system.loss_gradient, norms.columns, pull)
        )
        local = regularizer.restrict(chosen, x)
        part, manifold = hessian.restrict(chosen, count), manifold_of(local, start)
        own = system._replace(hessian=part, manifold=manifold, loss_gradient=gradient, gram=None)
        most = capacity(part, local, start)
        found = solve(own, local, norms._replace(columns=columns), own_pull, most)
        direction, seen = (features.spread(chosen, v, x) for v in (found.direction, found.visible))
        return found._replace(direction=direction, visible=seen)

    return _jax.smallest_fit(count, _buckets(hessian, is_polyhedral(regularizer, x), x), restricted)


def _buckets(hessian: AbstractFeatureHessian, is_flat: bool, x: Array) -> list[int | None]:
    room = min(features.room(hessian.max_rank, is_flat), len(x))
    most = max(tuning.MAX_FACTORISED // _tree.real_size(x[0]), tuning.MIN_WORKING_SET)
    sizes = features.buckets(min(room, most), hessian.max_rank, x)
    # Conjugate gradient gains from a restriction too, if that leaves out most features.
    return [*sizes, *[room] * (most < room <= len(x) // 2), *[None] * (sizes[-1] < len(x))]


def _matrix(
    system: TangentSystem, is_flat: bool, size: int, count: Count
) -> tuple[Submatrix, _Chart]:
    """K in the first `count` of `size` vectors of a basis."""
    hessian, manifold, x = system.gram or system.hessian, system.manifold, system.manifold.point
    has_entries = isinstance(hessian, AbstractFeatureHessian) and (
        hessian.has_entry_matrix or (hessian.has_matrix and x.ndim == 1 and not _tree.is_complex(x))
    )

    def axes(indices: Array, length: int) -> Array:
        return jax.nn.one_hot(indices, length, dtype=_tree.real_dtype(x))

    if not (has_entries and isinstance(manifold, AbstractSupport) and size == _tree.size(x)):
        embed = jax.vmap(lambda coordinates: _tree.to_real(manifold.embed(coordinates)))
        basis = map_blocks(lambda b: embed(axes(b.of(jnp.arange(size)), size)), count, size)
        chart, cheap = _Chart(basis), system._replace(hessian=hessian)
        product = jax.vmap(lambda flat: chart.coordinates(cheap(_tree.from_real(x, flat))))
        rows = map_blocks(lambda b: product(b.of(basis)), count, size)
        return Submatrix.leading(rows, count), chart

    assert isinstance(hessian, AbstractFeatureHessian)
    order = flagged_first(manifold.active)
    if hessian.has_entry_matrix:
        flat = Submatrix.leading(hessian.entry_matrix(order, count), count)
    else:
        flat = Submatrix(hessian.matrix(), order, jnp.zeros_like(x), count)
    if is_flat or not isinstance(manifold, AbstractBlockCurved):
        of_penalty = system.curvature(jnp.ones_like(x)).ravel()
        return flat.shifted(features.take(of_penalty, order)), _Chart(order)

    def with_curvature(block: Block) -> Array:
        curved = jax.vmap(system.curvature)(axes(block.of(order), size).reshape(-1, *x.shape))
        rows = features.take(flat.array, block.of(flat.order))
        return rows[:, flat.order] + curved.reshape(-1, size)[:, order]

    return Submatrix.leading(map_blocks(with_curvature, count, size), count), _Chart(order)


def _in_chart(system: TangentSystem, chart: _Chart, coordinates: Array) -> Array:
    return chart.coordinates(system(chart.vector(coordinates, system.manifold.point)))


def diagonal_of(system: TangentSystem, norms: Norms) -> PyTree:
    """About the diagonal of K, where it commutes with the projection on T."""
    manifold, x = system.manifold, system.manifold.point
    is_known = isinstance(manifold, AbstractKnownDiagonal)
    if is_known and (of_penalty := manifold.hessian_diagonal()) is not None:
        # A random vector shows the mean of the diagonal of ∇²F.
        probe = _tree.random_like(x)
        mean = _tree.dot(probe, system.hessian(probe)) / _tree.dot(probe, probe)
        return positive(mean + system.factor * of_penalty)
    if not isinstance(manifold, AbstractSupport):
        largest = _tree.max_abs(norms.columns) ** 2
        return jax.tree.map(lambda v: jnp.full_like(v, largest), norms.columns)
    if not isinstance(system.hessian, AbstractFeatureHessian):
        return jax.tree.map(jnp.square, norms.columns)

    of_loss, ones = system.hessian.diagonal(), manifold.project(jnp.ones_like(x))
    of_loss = along_rows(jnp.where(along_rows(features.nonzero(ones), of_loss), of_loss, 0), x)
    if isinstance(manifold, AbstractBlockCurved):
        return jnp.broadcast_to(positive(of_loss), x.shape)
    # Beside a weak column R's curvature is what counts, and its row sums have the right size.
    row_sums = jnp.minimum(jnp.abs(system.curvature(ones)), jnp.max(of_loss))
    return positive(jnp.maximum(of_loss, row_sums))


def jacobi(system: TangentSystem, diagonal: PyTree, by_blocks: bool) -> LinearMap:
    """Jacobi's preconditioner, `by_blocks` if U has any."""
    if by_blocks and isinstance(manifold := system.manifold, AbstractBlockCurved):
        shift = _tree.flatten(diagonal) / system.factor
        return lambda r: manifold.solve_shifted(shift, _tree.scale(1 / system.factor, r))
    return lambda r: _tree.times(jax.tree.map(jnp.reciprocal, diagonal), r)
