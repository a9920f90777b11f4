"""The one derivative rule: implicit differentiation of x = prox_γR(x − γ∇F(x))."""

import dataclasses
import functools
import operator
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import PyTree

from jaxfb import _jax, _tree
from jaxfb._types import Flag, LinearMap, Scalar
from jaxfb.derivatives import fixed_point
from jaxfb.derivatives.failure import finite_part, spoil
from jaxfb.derivatives.fixed_point import Linearisation, Unknowns, Vector
from jaxfb.losses.base import AbstractLoss
from jaxfb.manifolds.base import AbstractManifold
from jaxfb.regularizers.base import AbstractRegularizer
from jaxfb.solvers import backward, rounding, tuning, verdict
from jaxfb.solvers.backward import has_manifold, manifold_of, penalty
from jaxfb.solvers.driver import Byproducts, Task
from jaxfb.solvers.hybrid.quadratic import shared_gram
from jaxfb.solvers.prox_graph import ProxGraph
from jaxfb.solvers.solution import Solution
from jaxfb.solvers.tangent_system import TangentSystem

Run = Callable[[Task], tuple[Solution, Byproducts]]


@eqx.filter_custom_jvp
def differentiable(task: Task, *, run: Run) -> tuple[Solution, Byproducts]:
    """`run(task)`, differentiable in the loss and the regularizer."""
    return run(task)


@differentiable.def_jvp
def _differentiable_jvp(primals: PyTree, tangents: PyTree, *, run: Run) -> tuple[PyTree, PyTree]:
    (task,), (task_tangent,) = primals, tangents
    # Calling the rule again makes x itself differentiable, which gives every higher order.
    solution, byproducts = differentiable(task, run=run)
    # Reverse mode then keeps the solution alone, and not a copy of A for each solve in a loop.
    tangents_of = functools.partial(
        _tangents, task, task_tangent, solution, byproducts._replace(kept=None)
    )
    dx, d_objective = jax.checkpoint(_jax.with_precision(tangents_of), prevent_cse=False)()
    tangent = dataclasses.replace(_nones(solution), x=dx, objective=d_objective)
    return (solution, byproducts), (tangent, _nones(byproducts))


def _tangents(
    task: Task, task_tangent: PyTree, solution: Solution, found: Byproducts
) -> tuple[PyTree, Scalar]:
    """Those of x and of the objective."""
    sound = solution.success
    moved = _jax.split_like(task.loss, task_tangent.loss), task_tangent.regularizer
    # A failed solve is linearised somewhere harmless, and its tangents are then replaced.
    loss = finite_part(task.loss, sound) if jax.tree.leaves(moved[0]) else task.loss
    regularizer = finite_part(task.regularizer, sound)
    harmless = finite_part(jax.lax.stop_gradient(loss.as_point("x0", task.x0)))
    x = _tree.where(sound, solution.x, harmless)
    manifold = _tree.where(
        sound, solution.manifold or found.point, manifold_of(regularizer, harmless)
    )
    manifold, gamma = _jax.stop_gradient(
        (finite_part(manifold, sound), _tree.where(sound, found.beta, 1.0))
    )

    def dual_of(loss: AbstractLoss, x: PyTree) -> PyTree:
        return finite_part(loss.weigh(loss.dual_at(loss.predictor(x))))

    held = _jax.stop_gradient(loss).unweighted_adjoint

    def drift_of(loss: AbstractLoss, dual: PyTree) -> PyTree | None:
        return finite_part(loss.unweighted_adjoint(dual) - held(dual)) if loss.has_samples else None

    # The carried dual point is free of the error that rounding x leaves, which can exceed λ.
    dual = dual_of(loss, x)
    if found.dual is not None:
        carried = _tree.where(sound, finite_part(loss.weigh(found.dual)), dual)
        dual = _tree.add(_jax.stop_gradient(carried), _tree.sub(dual, _jax.stop_gradient(dual)))
    at = _linearised(*_jax.stop_gradient((loss, regularizer, dual)), manifold, gamma)

    def forward_backward(
        loss: AbstractLoss, regularizer: AbstractRegularizer, unknowns: Unknowns
    ) -> Unknowns:
        x, dual, drift = unknowns
        gradient = dual if drift is None else held(dual) + drift
        z = finite_part(_tree.add_scaled(x, -at.gamma, gradient))
        rest = dual_of(loss, x), drift_of(loss, dual)
        if has_manifold(regularizer):
            return regularizer.prox_on(manifold, z, at.gamma), *rest
        # This z has the structure of x, even if x is inexact.
        assert isinstance(at.system.manifold, ProxGraph)
        z = _tree.add(at.system.manifold.z, _tree.sub(z, _jax.stop_gradient(z)))
        return regularizer.prox(z, at.gamma), *rest

    unknowns = x, dual, drift_of(loss, dual)
    _, push = _jax.jvp(forward_backward, (loss, regularizer, unknowns), (*moved, _nones(unknowns)))
    _, jacobian = jax.linearize(functools.partial(forward_backward, loss, regularizer), unknowns)
    dx = _solve(jacobian, at, push, sound, loss.is_gradient)[0]
    _, d_objective = _jax.jvp(objective, (loss, regularizer, x), (*moved, dx))
    return spoil(dx, moved, sound), spoil(d_objective, moved, sound)


def _linearised(
    loss: AbstractLoss,
    regularizer: AbstractRegularizer,
    dual: PyTree,
    manifold: AbstractManifold,
    gamma: Scalar,
) -> Linearisation:
    x = manifold.point
    norms, hessian = rounding.norms_of(loss, x), loss.hessian_at(loss.predictor(x))
    geometry = backward.geometry(regularizer, manifold, norms)
    if isinstance(geometry, ProxGraph):
        if loss.is_gradient:
            # A short step loses the curvature at large entries, and a long one loses small entries.
            longest = verdict.long_step(x, _tree.max_abs(geometry.subgradient))
            gamma = jnp.fmax(jnp.sqrt(geometry.gamma) * jnp.sqrt(longest), gamma)
        geometry = dataclasses.replace(geometry, gamma=gamma)
    gram, is_flat = shared_gram(loss, hessian, x), backward.is_polyhedral(regularizer, x)
    system = TangentSystem(hessian, geometry, loss.unweighted_adjoint(dual), 1.0, gram, is_flat)
    return Linearisation(system, regularizer, norms, gamma)


def objective(loss: AbstractLoss, regularizer: AbstractRegularizer, x: PyTree) -> Scalar:
    return loss.whole_value_at(loss.predictor(x)) + penalty(regularizer, x)


def _solve(
    jacobian: Callable[[Unknowns], Unknowns],
    at: Linearisation,
    b: Unknowns,
    sound: Flag,
    is_symmetric: bool,
) -> Unknowns:
    """(I − jacobian)⁺b, as a linear solve that JAX can transpose and differentiate again."""

    def apply(v: Vector) -> Vector:
        return v - _tree.to_real(jacobian(_tree.from_real(b, v)))

    def solver(on_manifold: Callable[..., Unknowns]) -> Callable[[LinearMap, Vector], Vector]:
        def solve(apply: LinearMap, v: Vector) -> Vector:
            v = _tree.where(sound, v, 0.0)
            if not is_symmetric:
                return _tree.where(sound, fixed_point.solve_by_jacobian(apply, v), 0.0)
            return _tree.where(sound, _tree.to_real(on_manifold(at, _tree.from_real(b, v))), 0.0)

        def in_chunks(apply: LinearMap, v: Vector) -> Vector:
            # Each member of a batch has a matrix of its own, so all at once would not fit.
            side = min(_tree.real_size(b[0]), tuning.MAX_FACTORISED)
            whole = _jax.closure_convert(functools.partial(solve, apply), v, is_users=False)
            on_cpu, otherwise = (
                _jax.in_chunks(entries // side**2, operator.call)
                for entries in (tuning.CACHED_ENTRIES, tuning.ACCELERATOR_ENTRIES)
            )
            return jnp.asarray(_jax.on_cpu(on_cpu, otherwise, whole, v))

        return in_chunks

    flat = jax.lax.custom_linear_solve(
        apply,
        _tree.to_real(b),
        solver(fixed_point.solve_on_manifold),
        solver(fixed_point.solve_transposed_on_manifold),
    )
    return _tree.from_real(b, flat)


def _nones(tree: PyTree) -> PyTree:
    return jax.tree.map(lambda _: None, tree)
