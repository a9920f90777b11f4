"""Minimising F + R."""

import functools

from jaxtyping import PyTree

from jaxfb import _jax, _progress
from jaxfb._status import raise_on_failure
from jaxfb._types import IntegerLike, ScalarLike
from jaxfb.api.arguments import DEFAULT_MAX_STEPS, check_type, interruptible, make_task, staged
from jaxfb.derivatives.adjoints import AbstractAdjoint, ImplicitAdjoint
from jaxfb.losses.base import AbstractLoss
from jaxfb.regularizers.convert import RegularizerLike
from jaxfb.solvers import batch, driver
from jaxfb.solvers.base import AbstractSolver, Limits
from jaxfb.solvers.driver import State, Task
from jaxfb.solvers.hybrid import Hybrid
from jaxfb.solvers.solution import Solution, as_reported


def solve(
    loss: AbstractLoss,
    regularizer: RegularizerLike,
    solver: AbstractSolver = Hybrid(),
    *,
    x0: PyTree | None = None,
    tol: ScalarLike | None = None,
    max_steps: IntegerLike | None = None,
    adjoint: AbstractAdjoint = ImplicitAdjoint(),
    throw: bool = True,
    progress: bool = False,
) -> Solution:
    """Minimises F(x) + R(x). It works under `jit` and `vmap`, and is differentiable.

    Args:
        loss: F, such as `LeastSquares(A, y)`.
        regularizer: R, such as `L1(lam)`; a function `prox(z, gamma)`, as for `Prox`; or, where x
            is a dict or another pytree, a prefix of it that holds those, and `None` for no penalty.
        solver: `Hybrid()`, `InertialFB(...)`, `ForwardBackward()` or `FISTA()`.
        x0: Where to start; zeros by default. `Smooth` needs it, for the shape of x.
        tol: The bound on `Solution.residual`, which has no units: it gives a duality gap of at
            most `tol` · F(0). The default is 1e-8 in float64 and 1e-4 in float32, and asks for
            more: the same bound on the gap over the objective itself, and from `Hybrid` the
            exact structure of x.
        max_steps: The budget of first- and second-order steps together; 100,000 by default.
        adjoint: `ImplicitAdjoint()` or `UnrolledAdjoint()`.
        throw: Whether a failure raises `SolveError`, or is only reported in `Solution.status`.
        progress: Whether to show a progress bar.

    Example:
        >>> import jaxfb as fb
        >>> solution = fb.solve(fb.LeastSquares([[1, 1], [0, 1]], [3, 1]), fb.L1(3.0))
        >>> solution.x.round(12).tolist(), bool(solution.success)
        ([0.0, 0.5], True)
    """
    task = make_task(loss, regularizer, solver, x0, tol, max_steps)
    check_type("adjoint", adjoint, AbstractAdjoint, "ImplicitAdjoint()")
    bound = adjoint.step_bound(DEFAULT_MAX_STEPS if max_steps is None else max_steps)
    solution = interruptible(_solve, task, adjoint, bound, bool(progress))
    return raise_on_failure(solution, solution.status) if throw else solution


@_jax.jit
def _solve(task: Task, adjoint: AbstractAdjoint, bound: int | None, progress: bool) -> Solution:
    run = functools.partial(driver.run, watch=_show_progress) if progress else batch.run
    return as_reported(adjoint.solve(staged(task), run, bound), task.regularizer)


def _show_progress(state: State, limits: Limits) -> None:
    residual, steps = state.record.error, state.steps
    _progress.report_digits("solve", residual, limits.tol, driver.is_running(state), steps)
