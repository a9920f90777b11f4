"""The one derivative rule: implicit differentiation of x = prox_γR(x − γ∇F(x))."""

import dataclasses
import functools
import operator
from collections.abc import Callable

import equinox as eqx
import jax
from jaxtyping import PyTree

from jaxfb import _jax, _tree
from jaxfb._types import Flag, LinearMap, Scalar
from jaxfb.derivatives import factors, fixed_point
from jaxfb.derivatives.failure import finite_part, spoil
from jaxfb.derivatives.fixed_point import Linearisation, Pair, Vector
from jaxfb.losses.base import AbstractLoss
from jaxfb.manifolds.base import AbstractManifold
from jaxfb.regularizers.base import AbstractRegularizer
from jaxfb.solvers import tuning
from jaxfb.solvers.backward import has_manifold, manifold_of, penalty
from jaxfb.solvers.driver import Byproducts, Task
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
    tangents_of = functools.partial(_tangents, task, task_tangent, solution, byproducts.beta)
    dx, d_objective = jax.checkpoint(_jax.with_precision(tangents_of), prevent_cse=False)()
    tangent = dataclasses.replace(_nones(solution), x=dx, objective=d_objective)
    return (solution, byproducts), (tangent, _nones(byproducts))


def _tangents(
    task: Task, task_tangent: PyTree, solution: Solution, gamma: Scalar
) -> tuple[PyTree, Scalar]:
    """Those of x and of the objective."""
    sound = solution.success
    moved = _jax.split_like(task.loss, task_tangent.loss), task_tangent.regularizer

    # A failed solve is linearised somewhere harmless, and its tangents are then replaced.
    loss = finite_part(task.loss, sound) if jax.tree.leaves(moved[0]) else task.loss
    regularizer = finite_part(task.regularizer, sound)
    harmless = finite_part(jax.lax.stop_gradient(loss.as_point("x0", task.x0)))
    x = _tree.where(sound, solution.x, harmless)
    step = jax.lax.stop_gradient(_tree.where(sound, gamma, 1.0))
    manifold = solution.manifold
    if manifold is not None:
        manifold = _tree.where(sound, manifold, manifold_of(regularizer, harmless))
        manifold = _jax.stop_gradient(finite_part(manifold, sound))

    # Without a manifold nothing is factorised, and x is the only unknown.
    theta = None if manifold is None else finite_part(factors.dual_of(loss, x))
    is_uneven = factors.has_uneven_curvature(loss)
    if manifold is not None and (is_uneven or not regularizer.is_polyhedral(x)):
        # Along some directions the curvature is then of the size of λ, so an error in θ counts.
        theta = factors.without_rounding(loss, manifold, theta)

    def forward_backward(
        loss: AbstractLoss, regularizer: AbstractRegularizer, unknowns: Pair
    ) -> Pair:
        x, theta = unknowns
        if manifold is None:
            z = _tree.add_scaled(x, -step, loss.gradient_at(loss.predictor(x)))
            return regularizer.prox(finite_part(z), step), None
        assert has_manifold(regularizer)
        z = _tree.add_scaled(x, -step, factors.gradient_of(loss, theta))
        new_theta = finite_part(factors.dual_of(loss, x))
        return regularizer.prox_on(manifold, finite_part(z), step), new_theta

    unknowns = x, theta
    _, push = _jax.jvp(forward_backward, (loss, regularizer, unknowns), (*moved, _nones(unknowns)))
    _, jacobian = jax.linearize(functools.partial(forward_backward, loss, regularizer), unknowns)
    fixed = _jax.stop_gradient((loss, regularizer, unknowns))
    dx, _ = _solve(jacobian, fixed, manifold, step, push, sound)
    _, d_objective = _jax.jvp(objective, (loss, regularizer, x), (*moved, dx))
    return spoil(dx, moved, sound), spoil(d_objective, moved, sound)


def objective(loss: AbstractLoss, regularizer: AbstractRegularizer, x: PyTree) -> Scalar:
    return loss.whole_value_at(loss.predictor(x)) + penalty(regularizer, x)


def _solve(
    jacobian: Callable[[Pair], Pair],
    fixed: tuple[AbstractLoss, AbstractRegularizer, Pair],
    manifold: AbstractManifold | None,
    gamma: Scalar,
    b: Pair,
    sound: Flag,
) -> Pair:
    """(I − jacobian)⁺b, as a linear solve that JAX can transpose and differentiate again."""
    loss, regularizer, unknowns = fixed

    def apply(v: Vector) -> Vector:
        return v - _tree.to_real(jacobian(_tree.from_real(unknowns, v)))

    def solver(on_manifold: Callable[..., Pair]) -> Callable[[LinearMap, Vector], Vector]:
        def solve(apply: LinearMap, v: Vector) -> Vector:
            v = _tree.where(sound, v, 0.0)
            if manifold is None:
                return _tree.where(sound, fixed_point.solve_by_jacobian(apply, v), 0.0)
            assert has_manifold(regularizer)
            x, theta = unknowns
            hessian, gradient = loss.hessian_at(loss.predictor(x)), factors.gradient_of(loss, theta)
            system = TangentSystem(
                hessian, manifold, gradient, gram=factors.small_gram(loss, regularizer, x)
            )
            at = Linearisation(system, factors.hessian_factors(loss, x), regularizer, gamma)
            found = on_manifold(at, _tree.from_real(unknowns, v))
            return _tree.where(sound, _tree.to_real(found), 0.0)

        def in_chunks(apply: LinearMap, v: Vector) -> Vector:
            # Each member of a batch has a matrix of its own, so all at once would not fit.
            side = min(_tree.real_size(unknowns[0]), tuning.MAX_FACTORISED)
            whole = _jax.closure_convert(functools.partial(solve, apply), v, is_users=False)
            return _jax.in_chunks(tuning.ACCELERATOR_ENTRIES // side**2, operator.call)(whole, v)

        return in_chunks

    flat = jax.lax.custom_linear_solve(
        apply,
        _tree.to_real(b),
        solver(fixed_point.solve_on_manifold),
        solver(fixed_point.solve_transposed_on_manifold),
    )
    return _tree.from_real(unknowns, flat)


def _nones(tree: PyTree) -> PyTree:
    return jax.tree.map(lambda _: None, tree)
