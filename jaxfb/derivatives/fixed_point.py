"""Solves with I − ∂T/∂x, the matrix in the derivative of a fixed point x = T(x).

For T(x) = prox_γR(x − γ∇F(x)) it is I − WP(I − γ∇²F), where P projects on the tangent space and
W = (I + U)⁻¹ is the prox's Jacobian there. Multiplying its tangent rows by (I + U)/γ leaves the
symmetric matrix K of Newton's method, so a derivative costs about one Newton step.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import lineax as lx
from jaxtyping import Array, Float, PyTree

from jaxfb import _tree
from jaxfb._tree import Flag, Scalar
from jaxfb.solvers.linear_solvers import LeastNorm
from jaxfb.solvers.tangent_system import MAX_FACTORISED, TangentSystem, solve_system

Vector = Float[Array, " n"]

_MAX_REFINEMENTS = 6


def solve_on_manifold(system: TangentSystem, regularizer: Any, gamma: Scalar, b: PyTree) -> PyTree:
    # A normal part arises where the parameters move the manifold, as a box's bounds do.
    project = system.manifold.project
    along = project(b)
    normal = _tree.sub(b, along)
    force = _tree.sub(_undo_prox(system, gamma, along), project(system.hessian(normal)))
    return _tree.add(normal, _refined_solve(system, regularizer, force))


def solve_transposed_on_manifold(
    system: TangentSystem, regularizer: Any, gamma: Scalar, b: PyTree
) -> PyTree:
    project = system.manifold.project
    w = _refined_solve(system, regularizer, project(b))
    rest = _tree.sub(b, system.hessian(w))
    return _tree.add(_tree.sub(rest, project(rest)), _undo_prox(system, gamma, w))


def solve_by_jacobian(apply: Callable[[Vector], Vector], b: Vector) -> Vector:
    """The least-norm solution for any linear map; NaN if an iteration cannot reach it."""
    if len(b) <= MAX_FACTORISED:
        matrix = jax.vmap(apply, out_axes=1)(jnp.eye(len(b), dtype=b.dtype))
        finite = _tree.all_finite(matrix)
        x = jnp.linalg.lstsq(
            jnp.where(finite, matrix, 0), b, rcond=8 * len(b) ** 0.5 * _tree.eps(b)
        )
        return jnp.where(finite, x[0], jnp.nan)
    unit, tol = _tree.unit(b), _tree.eps(b) ** 0.8
    operator = lx.FunctionLinearOperator(apply, jax.ShapeDtypeStruct(b.shape, b.dtype))
    found = lx.linear_solve(operator, b / unit, lx.LSMR(rtol=tol, atol=tol), throw=False)
    return jnp.where(found.result == lx.RESULTS.successful, unit * found.value, jnp.nan)


def _refined_solve(system: TangentSystem, regularizer: Any, b: PyTree) -> PyTree:
    """K⁺b by iterative refinement, with residuals from products with A (Björck, 1987).

    Factorising K loses twice the digits that A's condition number does. This wins half back.
    """
    rtol = _tree.eps(b) ** 0.6

    def refine(state: tuple[PyTree, PyTree, Scalar, Array]) -> tuple[PyTree, PyTree, Scalar, Array]:
        x, residual, last_change, count = state
        correction = solve_system(system, regularizer, residual, LeastNorm())
        change = _tree.norm(correction)
        is_converging = (count == 0) | (change < last_change)
        x = _tree.where(is_converging, _tree.add(x, correction), x)
        return x, _tree.sub(b, system(x)), jnp.where(is_converging, change, 0), count + 1

    def unfinished(state: tuple[PyTree, PyTree, Scalar, Array]) -> Flag:
        x, residual, change, count = state
        is_rough = (_tree.norm(residual) > rtol * _tree.norm(b)) & (change > rtol * _tree.norm(x))
        return (count == 0) | (is_rough & (count <= _MAX_REFINEMENTS))

    start = _tree.zeros_like(b), b, _tree.as_real(0, b), jnp.int32(0)
    return jax.lax.while_loop(unfinished, refine, start)[0]


def _undo_prox(system: TangentSystem, gamma: Scalar, v: PyTree) -> PyTree:
    """(I + U)v/γ."""
    return _tree.add_scaled(system.curvature(v), 1 / gamma, v)
