"""Solves with I − ∂T/∂z, the matrix in the derivative of a fixed point z = T(z).

On a manifold z = (x, θ), and T(z) = (prox_γR(x − γAᴴθ), θ(Ax)). The prox's Jacobian is
(I + U)⁻¹P, where P projects on the tangent space. Multiplying the tangent rows by (I + U)/γ and
eliminating θ leaves the symmetric matrix K of Newton's method, so a derivative costs about as much
as a Newton step or two.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import lineax as lx
from jaxtyping import Array, Float, PyTree

from jaxfb import _jax, _tree
from jaxfb._types import Count, Flag, LinearMap, Scalar
from jaxfb.derivatives.factors import HessianFactors
from jaxfb.linalg import lapack
from jaxfb.linalg.semidefinite import LeastNorm
from jaxfb.regularizers.base import AbstractPartlySmooth
from jaxfb.solvers.tangent_system import TangentSystem, solve_system
from jaxfb.solvers.tuning import CHEAP_DIMENSION, MAX_FACTORISED

Vector = Float[Array, " n"]
# A change of x and one of θ.
Pair = tuple[PyTree, PyTree]

_MAX_REFINEMENTS = 6
# The corrections of a refinement that converges need not shrink at every step.
_MAX_GROWTH = 4


class Linearisation(NamedTuple):
    """What ∂T/∂z is made of."""

    system: TangentSystem
    factors: HessianFactors
    regularizer: AbstractPartlySmooth
    gamma: Scalar


class _Refinement(NamedTuple):
    x: PyTree
    predictor: PyTree
    residual: PyTree
    change: Scalar
    is_rough: Flag
    steps: Count


def solve_on_manifold(at: Linearisation, b: Pair) -> Pair:
    predictor, middle, adjoint = at.factors
    along = at.system.manifold.project(b[0])
    # A normal part arises where the parameters move the manifold, as a box's bounds do.
    normal = _tree.sub(b[0], along)
    theta = _tree.add(b[1], middle(predictor(normal)))
    x, theta = _refined_solve(
        at, lambda v: middle(predictor(v)), adjoint, _undo_prox(at, along), theta
    )
    return _tree.add(normal, x), theta


def solve_transposed_on_manifold(at: Linearisation, b: Pair) -> Pair:
    (predictor, middle, adjoint), project = at.factors, at.system.manifold.project
    w, u = _refined_solve(
        at, predictor, lambda u: adjoint(middle(u)), project(b[0]), _tree.scale(-1, b[1])
    )
    rest = _tree.sub(b[0], adjoint(middle(u)))
    return _tree.add(_tree.sub(rest, project(rest)), _undo_prox(at, w)), _tree.scale(-1, u)


def solve_by_jacobian(apply: Callable[[Vector], Vector], b: Vector) -> Vector:
    """The least-norm solution for any linear map; NaN if an iteration cannot reach it."""
    if len(b) <= MAX_FACTORISED:
        matrix = jax.vmap(apply, out_axes=1)(jnp.eye(len(b), dtype=b.dtype))
        return lapack.least_squares(matrix, b[:, None], 8 * len(b) ** 0.5 * _tree.eps(b))[0][:, 0]
    unit, tol = _tree.unit(b), _tree.eps(b) ** 0.8
    operator = lx.FunctionLinearOperator(apply, jax.ShapeDtypeStruct(b.shape, b.dtype))
    found = lx.linear_solve(operator, b / unit, lx.LSMR(rtol=tol, atol=tol), throw=False)
    return jnp.where(found.result == lx.RESULTS.successful, unit * found.value, jnp.nan)


def _refined_solve(
    at: Linearisation, first: LinearMap, second: LinearMap, rhs: PyTree, offset: PyTree
) -> Pair:
    """The tangent x and u = `offset` + first(x) with Ux/γ + P second(u) = `rhs`.

    ∇²F is second ∘ first.
    Factorising K loses twice the digits that A's condition number does. Iterative refinement of x
    and u together wins them back (Björck, 1967): u is corrected, and never recomputed from x.
    """
    system, rtol = at.system, _tree.eps(rhs) ** 0.6
    solver = LeastNorm(is_gram=at.regularizer.is_polyhedral(system.manifold.point))
    is_cheap = system.manifold.dimension <= CHEAP_DIMENSION

    def residual_at(x: PyTree, u: PyTree) -> PyTree:
        return system.manifold.project(_tree.sub(rhs, _tree.add(system.curvature(x), second(u))))

    def refine(last: _Refinement) -> _Refinement:
        correction = solve_system(system, at.regularizer, last.residual, solver, last.is_rough)
        change, change_of_u = _tree.norm(correction), first(correction)
        limit = jnp.minimum(_MAX_GROWTH * last.change, _tree.norm(last.x))
        is_converging = (last.steps == 0) | (change < limit)
        corrected = _tree.add(last.x, correction), _tree.add(last.predictor, change_of_u)
        x, u = _tree.where(is_converging, corrected, (last.x, last.predictor))
        residual = residual_at(x, u)
        has_moved = change > rtol * _tree.norm(x)
        has_moved |= _tree.norm(change_of_u) > rtol * (_tree.norm(u) + _tree.norm(offset))
        # A small residual can hide an error along a weak direction. Only another solve shows it.
        is_in_doubt = is_cheap | (_tree.norm(residual) > rtol * _tree.norm(b))
        is_rough = is_converging & has_moved & is_in_doubt
        return _Refinement(x, u, residual, change, is_rough, last.steps + 1)

    zero = _tree.zeros_like(rhs)
    b = system.manifold.project(_tree.sub(rhs, second(offset)))
    start = _Refinement(zero, offset, b, _tree.as_real(0, b), jnp.array(True), jnp.int32(0))
    end = _jax.while_loop(
        lambda s: s.is_rough & (s.steps <= _MAX_REFINEMENTS), refine, start, chunk=2
    )
    return end.x, end.predictor


def _undo_prox(at: Linearisation, v: PyTree) -> PyTree:
    """(I + U)v/γ."""
    return _tree.add_scaled(at.system.curvature(v), 1 / at.gamma, v)
