"""Monotone inclusions, posed as a loss and a regularizer that have no values."""

import dataclasses
from collections.abc import Callable
from typing import ClassVar

from jaxtyping import PyTree

from jaxfb import _inputs, _tree
from jaxfb._functions import UserFunction, like_x, user_function
from jaxfb._types import IntegerLike, Scalar, ScalarLike
from jaxfb.api.arguments import check_type
from jaxfb.api.solve import solve
from jaxfb.derivatives.adjoints import AbstractAdjoint, ImplicitAdjoint
from jaxfb.losses.smooth import AbstractBlackBox
from jaxfb.regularizers.base import AbstractRegularizer
from jaxfb.solvers.first_order.base import AbstractFirstOrder
from jaxfb.solvers.first_order.inertial import ForwardBackward
from jaxfb.solvers.solution import Solution


class _Cocoercive(AbstractBlackBox):
    operator: UserFunction
    known_lipschitz: Scalar
    is_gradient: ClassVar[bool] = False

    def value_at(self, predictor: PyTree) -> Scalar:
        return _tree.as_real(0, predictor)

    def gradient_at(self, predictor: PyTree) -> PyTree:
        return like_x("operator", self.operator(predictor), predictor)


class _Resolvent(AbstractRegularizer):
    resolvent: UserFunction

    def __call__(self, x: PyTree) -> Scalar:
        return _tree.as_real(0, x)

    def prox(self, z: PyTree, gamma: ScalarLike = 1.0) -> PyTree:
        return like_x("resolvent", self.resolvent(z, gamma), z)


def solve_inclusion(
    resolvent: Callable[[PyTree, Scalar], PyTree],
    operator: Callable[[PyTree], PyTree],
    x0: PyTree,
    solver: AbstractFirstOrder | None = None,
    *,
    cocoercivity: ScalarLike,
    tol: ScalarLike | None = None,
    max_steps: IntegerLike | None = None,
    adjoint: AbstractAdjoint = ImplicitAdjoint(),
    throw: bool = True,
    progress: bool = False,
) -> Solution:
    """Finds x with 0 ∈ A(x) + B(x) by the iteration (1.4), for a maximal monotone A.

    `tol` bounds the fixed-point residual alone, and the solution has no `objective` or `manifold`.
    Derivatives reach whatever the two functions close over. The keywords not listed are `solve`'s.

    Args:
        resolvent: `(z, gamma) -> (I + γA)⁻¹(z)`, such as a regularizer's `prox`.
        operator: `x -> B(x)`, with ⟨B(x) − B(y), x − y⟩ ≥ β‖B(x) − B(y)‖².
        x0: Where to start; any pytree.
        solver: A first-order solver; `ForwardBackward()` by default. FISTA's inertia is only known
            to converge for gradients.
        cocoercivity: β.

    Example:
        >>> import jax.numpy as jnp, jaxfb as fb
        >>> turn = lambda x: jnp.array([x[0] + x[1] - 3, x[1] - x[0] + 1])
        >>> clip = lambda z, gamma: jnp.maximum(z, 0)
        >>> fb.solve_inclusion(clip, turn, jnp.zeros(2), cocoercivity=0.5).x.round(4).tolist()
        [2.0, 1.0]
    """
    solver = ForwardBackward() if solver is None else solver
    check_type("solver", solver, AbstractFirstOrder, "InertialFB(0.2)")
    if solver.always_backtracks:
        raise TypeError("`solver` cannot backtrack on an inclusion; give it a fixed `step`.")
    beta = _inputs.scalar("cocoercivity", cocoercivity, _inputs.POSITIVE)
    solution = solve(
        _Cocoercive(operator=user_function("operator", operator, "x"), known_lipschitz=1 / beta),
        _Resolvent(user_function("resolvent", resolvent, "x", "gamma")),
        solver,
        x0=x0,
        tol=tol,
        max_steps=max_steps,
        adjoint=adjoint,
        throw=throw,
        progress=progress,
    )
    return dataclasses.replace(solution, objective=None)
