"""The linear system on the active manifold, which Newton's method, derivatives and leverages solve.

Its matrix K is the Riemannian Hessian of F + R: the Hessian of F on the tangent space T, plus the
curvature of R and of the manifold. Conjugate gradient solves it through A, with the dual point as
its residual (Björck, Elfving and Strakoš, 1998). With an exact preconditioner that takes one step.
If cond(A)² is beyond the precision, further steps refine it. If K is singular, the answer runs far
along a flat direction, which a line search then follows to the edge of the manifold.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import PyTree

from jaxfb import _jax, _tree
from jaxfb._types import Count, Flag, LinearMap, Scalar
from jaxfb.manifolds.base import AbstractManifold
from jaxfb.manifolds.support import AbstractSupport
from jaxfb.operators.hessians import AbstractHessian
from jaxfb.solvers import rounding
from jaxfb.solvers.prox_graph import ProxGraph
from jaxfb.solvers.rounding import Norms


class TangentSystem(NamedTuple):
    """K = P_T ∇²F P_T + U/γ at `manifold.point`, where the gradient of F is `loss_gradient`.

    U is the curvature of sR, for the continuation factor s. `gram` is a cheaper form of ∇²F, if
    the caller has one. It only preconditions, so it may be that of an earlier point. It `is_flat`
    if U is known to be 0.
    """

    hessian: AbstractHessian
    manifold: AbstractManifold
    loss_gradient: PyTree
    factor: Scalar | float = 1.0
    gram: AbstractHessian | None = None
    is_flat: bool = False

    def gradient(self) -> PyTree:
        return self.manifold.objective_gradient(self.loss_gradient, self.factor)

    def move(self, v: PyTree) -> PyTree:
        """That of x for a step `v`, to first order."""
        return self.manifold.project(v) if isinstance(self.manifold, ProxGraph) else v

    def curvature(self, v: PyTree) -> PyTree:
        """Uv/γ, for a tangent vector."""
        gradient = _tree.scale(1 / self.factor, self.loss_gradient)
        return _tree.scale(self.factor, self.manifold.hessian(v, gradient))

    def __call__(self, v: PyTree) -> PyTree:
        """Kv, for a tangent vector."""
        return self.manifold.project(_tree.add(self.hessian(self.move(v)), self.curvature(v)))


class Goal(NamedTuple):
    """The steps end at rounding error, at this relative residual, or after `max_steps`.

    If it `is_guarded`, rounding error alone moves x only a little, even along a flat direction.
    """

    rtol: Scalar | float
    max_steps: Count
    is_guarded: bool = True


class Step(NamedTuple):
    """A tangent vector d; Ad; wθ after it; and whether the steps met their goal, and how many.

    The part of the move that is `visible` to F is summed apart, since the rest may drown it.
    """

    direction: PyTree
    change: PyTree
    dual: PyTree
    visible: PyTree
    has_converged: Flag
    steps: Count


class _State(NamedTuple):
    step: Step
    pull: PyTree
    residual: PyTree
    search: PyTree
    energy: Scalar
    first_energy: Scalar
    is_flat: Flag


def solve(
    system: TangentSystem,
    precondition: LinearMap,
    norms: Norms,
    dual: PyTree,
    pull: PyTree,
    goal: Goal,
    chunk: int = 2,
) -> Step:
    """The d for which Kd + P_T(Aᴴ `dual` + `pull`) vanishes. `chunk` is as for `while_loop`."""
    hessian, manifold, eps = system.hessian, system.manifold, _tree.eps(pull)

    def residual_at(dual: PyTree, pull: PyTree) -> PyTree:
        return manifold.project(_tree.add(hessian.adjoint(dual), pull))

    first, columns = residual_at(dual, pull), norms.columns
    if not isinstance(manifold, AbstractSupport):
        columns = rounding.spread(manifold, columns, first)
    # Energies are squares of small residuals, which could underflow.
    unit = _tree.unit(_tree.times(jax.tree.map(jnp.reciprocal, columns), first))

    def is_noise(residual: PyTree, dual: PyTree, pull: PyTree, columns: PyTree) -> Flag:
        errors = _tree.add_scaled(_abs(pull), norms.of_dual(dual), columns)
        return _tree.max_abs(rounding.excess(residual, _tree.scale(2 * eps, errors))) == 0

    def iterate(last: _State) -> _State:
        (direction, _, dual, _, _, steps), r = last.step, _tree.scale(1 / unit, last.residual)
        z = precondition(r)
        energy = _tree.dot(r, z)
        p = _tree.sub(_tree.scale(energy / last.energy, last.search), z)
        move = system.move(p)
        seen = hessian.visible(move)
        w, curved = hessian.predictor(seen), None if system.is_flat else system.curvature(p)
        pushed = hessian.middle(w)
        curvature = abs(_tree.dot(w, pushed) + (0 if system.is_flat else _tree.dot(move, curved)))
        is_flat = ~(curvature > eps * energy)
        length = unit * -_tree.dot(r, p) / jnp.maximum(curvature, eps * energy)
        length = jnp.where(jnp.isfinite(length), length, 0)
        if goal.is_guarded:
            errors = _tree.add_scaled(_abs(last.pull), norms.of_dual(dual), norms.columns)
            is_idle = unit * energy <= 2 * eps * _tree.dot(errors, _abs(move))
            room = eps**0.5 * _tree.max_abs(manifold.point) / _tree.max_abs(move)
            is_idle &= length > room
            length, is_flat = jnp.where(is_idle, jnp.minimum(unit, room), length), is_flat | is_idle
            # After a very long step, rounding can turn the whole of d uphill.
            is_uphill = _tree.dot(first, _tree.add_scaled(direction, length, p)) > 0
            length, is_flat = jnp.where(is_uphill, 0, length), is_flat | is_uphill
        sums = _tree.add_scaled(last.step[:4], length, (p, w, pushed, seen))
        dual = sums[2]
        pull = last.pull if system.is_flat else _tree.add_scaled(last.pull, length, curved)

        residual = residual_at(dual, pull)
        first_energy = jnp.where(steps == 0, energy, last.first_energy)
        has_converged = is_noise(residual, dual, pull, columns)
        has_converged |= energy <= goal.rtol**2 * first_energy
        step = Step._make((*sums, has_converged, steps + 1))
        return _State(step, pull, residual, p, energy, first_energy, is_flat)

    def goes_on(now: _State) -> Flag:
        return ~now.step.has_converged & ~now.is_flat & (now.step.steps < goal.max_steps)

    zero, unknown = _tree.zeros_like(first), jnp.full_like(unit, jnp.inf)
    # What a projection spreads may hide a real residual, which one step removes.
    is_solved = is_noise(first, dual, pull, norms.columns)
    none = Step(zero, _tree.zeros_like(dual), dual, zero, is_solved, jnp.int32(0))
    start = _State(none, pull, first, zero, unknown, unknown, jnp.array(False))
    return _jax.while_loop(goes_on, iterate, start, chunk=chunk).step


def _abs(v: PyTree) -> PyTree:
    return jax.tree.map(jnp.abs, v)
