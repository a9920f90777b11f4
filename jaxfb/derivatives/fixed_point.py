"""Solves with I − ∂T/∂z, the matrix in the derivative of a fixed point z = T(z).

Here z = (x, wθ, e), and T(z) = (prox_γR(x − γ(A₀ᴴwθ + e)), wθ(Ax), (A − A₀)ᴴwθ), where A₀ is A held
constant. Neither θ nor e is eliminated beforehand. At a small λ the change of θ is a small
difference of large terms, which Aᴴ would lose; and the prox would spread the rounding of a large
column's e over the other entries.

The prox's Jacobian is (I + U)⁻¹P, where P projects on the tangent space. Multiplying the tangent
rows by (I + U)/γ and eliminating θ and e leaves the symmetric matrix K of Newton's method, so a
derivative costs about as much as a Newton step or two.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import lineax as lx
from jaxtyping import Array, Float, PyTree

from jaxfb import _tree
from jaxfb._types import Scalar
from jaxfb.linalg import lapack
from jaxfb.regularizers.base import AbstractRegularizer
from jaxfb.solvers import least_norm
from jaxfb.solvers.prox_graph import ProxGraph
from jaxfb.solvers.rounding import Norms
from jaxfb.solvers.tangent_system import TangentSystem
from jaxfb.solvers.tuning import MAX_FACTORISED

Vector = Float[Array, " n"]
# x, wθ and e, or their changes. A loss with no A has no e.
Unknowns = tuple[PyTree, PyTree, PyTree | None]


class Linearisation(NamedTuple):
    """What ∂T/∂z is made of."""

    system: TangentSystem
    regularizer: AbstractRegularizer
    norms: Norms
    gamma: Scalar


def solve_on_manifold(at: Linearisation, b: Unknowns) -> Unknowns:
    system, hessian = at.system, at.system.hessian
    along = system.manifold.project(b[0])
    # A normal part arises where the parameters move the manifold, as a box's bounds do.
    normal = _tree.sub(b[0], along)
    dual = _tree.add(b[1], hessian.middle(hessian.predictor(normal)))
    # The Jacobian of a bare prox is no projection, and the solver applies it once more.
    part = b[0] if isinstance(system.manifold, ProxGraph) else along
    pull = _tree.scale(-1, _tree.add_scaled(system.curvature(part), 1 / at.gamma, part))
    step = least_norm.solve(*at[:3], dual, pull if b[2] is None else pull + b[2])
    return _tree.add(normal, system.move(step.direction)), step.dual, b[2]


def solve_transposed_on_manifold(at: Linearisation, b: Unknowns) -> Unknowns:
    system, hessian, project = at.system, at.system.hessian, at.system.manifold.project
    step = least_norm.solve(*at[:3], hessian.middle(_tree.scale(-1, b[1])), _tree.scale(-1, b[0]))
    rest, move = _tree.sub(b[0], hessian.adjoint(step.dual)), system.move(step.direction)
    along = _tree.add_scaled(system.curvature(move), 1 / at.gamma, move)
    of_x = _tree.add(_tree.sub(rest, project(rest)), along)
    return of_x, _tree.sub(b[1], step.change), None if b[2] is None else b[2] - step.visible


def solve_by_jacobian(apply: Callable[[Vector], Vector], b: Vector) -> Vector:
    """The least-norm solution for a map that is not symmetric; NaN if it cannot be reached."""
    if len(b) <= MAX_FACTORISED:
        matrix = jax.vmap(apply, out_axes=1)(jnp.eye(len(b), dtype=b.dtype))
        return lapack.least_squares(matrix, b[:, None], 8 * len(b) ** 0.5 * _tree.eps(b))[0][:, 0]
    unit, tol = _tree.unit(b), _tree.eps(b) ** 0.8
    operator = lx.FunctionLinearOperator(apply, jax.ShapeDtypeStruct(b.shape, b.dtype))
    found = lx.linear_solve(operator, b / unit, lx.LSMR(rtol=tol, atol=tol), throw=False)
    return jnp.where(found.result == lx.RESULTS.successful, unit * found.value, jnp.nan)
