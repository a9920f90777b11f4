"""Minimising R among the x that fit the data."""

import math

import jax.numpy as jnp
from jaxtyping import PyTree

from jaxfb import _inputs, _jax, _progress, _tree
from jaxfb._status import RUNNING, raise_on_failure
from jaxfb._types import ArrayLike, IntegerLike, Scalar, ScalarLike, ShapeLike
from jaxfb.api.arguments import check_type, interruptible, make_task, staged
from jaxfb.derivatives.adjoints import AbstractAdjoint, ImplicitAdjoint
from jaxfb.derivatives.pursuit import with_derivatives
from jaxfb.losses.least_squares import LeastSquares
from jaxfb.operators.convert import OperatorLike
from jaxfb.operators.curvature import along_rows
from jaxfb.operators.dense import Dense
from jaxfb.regularizers.base import AbstractThresholding, declares
from jaxfb.regularizers.convert import RegularizerLike
from jaxfb.solvers.base import AbstractSolver
from jaxfb.solvers.driver import Task
from jaxfb.solvers.hybrid import Hybrid
from jaxfb.solvers.pursuit import search
from jaxfb.solvers.solution import Solution

# Rows are scaled by powers of this, which rounds nothing and leaves rows of similar size alone.
_ROW_RATIO = 16


def basis_pursuit(
    A: OperatorLike,
    y: ArrayLike,
    regularizer: RegularizerLike,
    *,
    noise: ScalarLike = 0.0,
    shape: ShapeLike | None = None,
    real: bool = False,
    solver: AbstractSolver = Hybrid(),
    x0: PyTree | None = None,
    tol: ScalarLike | None = None,
    max_steps: IntegerLike | None = None,
    adjoint: AbstractAdjoint = ImplicitAdjoint(),
    throw: bool = True,
    progress: bool = False,
) -> Solution:
    """Minimises R(x) subject to ‖Ax − y‖ ≤ `noise`: the paper's (P₀).

    It works under `jit`, `vmap` and `sweep`, and is differentiable. The `objective` of the solution
    is R(x). If no x meets the constraint, the status is `INFEASIBLE` and x is a least-squares fit.

    Args:
        A: As in `LeastSquares`.
        y: The measurements.
        regularizer: R: any that has a `lambda_max`, such as `L1(1.0)` or `Nuclear(1.0)`.
        noise: The Euclidean norm that Ax − y may have.
        shape: As in `LeastSquares`.
        real: As in `LeastSquares`.
        solver: What solves ½‖Ax − y‖² + λR(x) for a few λ on the way.
        x0: Where the first of those solves starts.
        tol: The bound on `Solution.residual`: the duality gap over R(x), or the excess of ‖Ax − y‖
            over `noise`, relative to ‖y‖, if that is larger. The default is 1e-8 in float64 and
            1e-4 in float32, and also asks `Hybrid` for the exact structure of x.
        max_steps: The budget of all those solves together; 100,000 by default.
        adjoint: Only `ImplicitAdjoint()`.
        throw: Whether a failure raises `SolveError`, or is only reported in `Solution.status`.
        progress: Whether to show a progress bar.

    Example:
        >>> import jaxfb as fb
        >>> solution = fb.basis_pursuit([[1, 0, 1], [0, 1, 1]], [2, 2], fb.L1(1.0))
        >>> solution.x.round(12).tolist(), bool(solution.identified)
        ([0.0, 0.0, 2.0], True)
    """
    loss = LeastSquares(A, y, shape=shape, real=real)
    task = make_task(loss, regularizer, solver, x0, tol, max_steps)
    check_type("adjoint", adjoint, ImplicitAdjoint, "ImplicitAdjoint()")
    if not declares(task.regularizer, AbstractThresholding):
        raise TypeError(
            f"`basis_pursuit` needs a `regularizer` that has a `lambda_max`, as a norm does, and "
            f"{type(task.regularizer).__name__} has none. Use `solve` with `LeastSquares(A, y)` "
            "and a small λ."
        )
    noise = _inputs.scalar("noise", noise, _inputs.NON_NEGATIVE)
    solution = interruptible(_basis_pursuit, task, noise, bool(progress))
    return raise_on_failure(solution, solution.status) if throw else solution


@_jax.jit
def _basis_pursuit(task: Task, noise: Scalar, progress: bool) -> Solution:
    task = staged(task)
    assert isinstance(task.loss, LeastSquares)
    noise, tol = _tree.as_real(noise, task.loss.data.y), task.limits.tol
    task = task._replace(loss=_equilibrated(task.loss, noise))

    def show_progress(state: search.State) -> None:
        error, is_running = state.best.error, state.status == RUNNING
        _progress.report_digits("basis_pursuit", error, tol, is_running, state.steps)

    found = search.run(*_jax.stop_gradient((task, noise)), show_progress if progress else None)
    return with_derivatives(task, noise, *found)


def _equilibrated(loss: LeastSquares, noise: Scalar) -> LeastSquares:
    """`loss` with the rows of a dense A at about one size, if Ax = y is all that is asked."""
    operator, y = loss.data[:2]
    if not isinstance(operator, Dense):
        return loss
    peaks = jnp.max(jnp.abs(_jax.stop_gradient(operator.matrix)), axis=int(not operator.transposed))
    powers = jnp.floor((jnp.log2(jnp.max(peaks)) - jnp.log2(peaks)) / math.log2(_ROW_RATIO))
    scales = _ROW_RATIO ** jnp.where((noise == 0) & jnp.isfinite(powers), powers, 0)
    matrix = _tree.scale(jnp.expand_dims(scales, int(not operator.transposed)), operator.matrix)
    operator, y = Dense(matrix, operator.transposed), _tree.scale(along_rows(scales, y), y)
    return loss.with_data(loss.data._replace(operator=operator, y=y))
