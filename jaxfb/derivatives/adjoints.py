"""The choice of how a solve is differentiated."""

import abc
import dataclasses

import equinox as eqx
from jaxtyping import PyTree

from jaxfb import _jax, _tree
from jaxfb._status import Status
from jaxfb._types import Count, Flag, IntegerLike
from jaxfb.derivatives.failure import finite_part, spoil
from jaxfb.derivatives.implicit import Run, differentiable, objective
from jaxfb.solvers.driver import Task
from jaxfb.solvers.first_order.base import AbstractFirstOrder
from jaxfb.solvers.first_order.unroll import replay
from jaxfb.solvers.solution import Solution


class AbstractAdjoint(eqx.Module):
    @abc.abstractmethod
    def step_bound(self, max_steps: IntegerLike) -> int | None:
        """`max_steps`, if the program has to be compiled for it."""

    @abc.abstractmethod
    def solve(self, task: Task, run: Run, step_bound: int | None) -> Solution:
        """`run(task)`, with derivatives."""


class ImplicitAdjoint(AbstractAdjoint):
    """Differentiates the exact solution, by a linear system on its active manifold. The default.

    Memory does not depend on the number of steps. The solver's parameters and `x0` do not affect
    the solution, so their derivatives are zero.

    Example:
        >>> import jax, jaxfb as fb
        >>> loss = fb.LeastSquares([[1, 1], [0, 1]], [3, 1])
        >>> round(float(jax.grad(lambda lam: fb.solve(loss, fb.L1(lam)).x[1])(3.0)), 12)
        -0.5
    """

    def step_bound(self, max_steps: IntegerLike) -> None:
        return None

    def solve(self, task: Task, run: Run, step_bound: int | None) -> Solution:
        return differentiable(task, run=run)[0]


class UnrolledAdjoint(AbstractAdjoint):
    """Differentiates the steps that a first-order solver took, to learn a, b and the step.

    A run cut short by `max_steps` is differentiated as it stands, so pass `throw=False`. Reverse
    mode stores about 2√max_steps iterates and recomputes the rest.

    Example:
        >>> import jax, jaxfb as fb
        >>> def objective(step):
        ...     return fb.solve(
        ...         fb.LeastSquares([[1.0]], [3.0]), fb.L1(1.0), fb.ForwardBackward(step=step),
        ...         max_steps=1, adjoint=fb.UnrolledAdjoint(), throw=False,
        ...     ).objective
        >>> float(jax.grad(objective)(0.5))
        -2.0
    """

    def step_bound(self, max_steps: IntegerLike) -> int:
        try:
            return int(max_steps)
        except TypeError:
            raise TypeError(
                "`max_steps` must not be traced for `UnrolledAdjoint`. Pass a Python integer."
            ) from None

    def solve(self, task: Task, run: Run, step_bound: int | None) -> Solution:
        if not isinstance(task.solver, AbstractFirstOrder):
            raise TypeError("`UnrolledAdjoint` needs a first-order `solver`, such as `InertialFB`.")
        solution, _ = run(_jax.stop_gradient(task))
        status = solution.status
        sound = solution.success | (status == Status.MAX_STEPS) | (status == Status.PRECISION)
        steps = _tree.where(sound, solution.num_steps, 0)
        x, value = _replayed(task, (solution.x, solution.objective), steps, sound, bound=step_bound)
        return dataclasses.replace(solution, x=x, objective=value)


@eqx.filter_custom_jvp
def _replayed(task: Task, result: PyTree, steps: Count, sound: Flag, *, bound: int) -> PyTree:
    return result


@_replayed.def_jvp
def _replayed_jvp(primals: PyTree, tangents: PyTree, *, bound: int) -> tuple[PyTree, PyTree]:
    task, _, steps, sound = primals

    def unrolled(task: Task) -> PyTree:
        assert isinstance(task.solver, AbstractFirstOrder)
        x = replay(task, task.solver, steps, bound)
        return x, objective(task.loss, task.regularizer, x)

    _, tangent = _jax.with_precision(_jax.jvp)(unrolled, (finite_part(task, sound),), tangents[:1])
    return _replayed(*primals, bound=bound), tuple(spoil(t, tangents[0], sound) for t in tangent)
