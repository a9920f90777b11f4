"""Checks the arguments that `solve`, `sweep`, `path` and `trajectory` have in common."""

from collections.abc import Callable
from typing import TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from jaxfb import _functions, _inputs, _jax, _tree
from jaxfb._types import IntegerLike, ScalarLike
from jaxfb.losses.base import AbstractLoss
from jaxfb.losses.linear import AbstractLinearLoss
from jaxfb.operators.dense import split_if_tall
from jaxfb.regularizers.base import AbstractPartlySmooth, AbstractRegularizer
from jaxfb.regularizers.convert import RegularizerLike, as_regularizer
from jaxfb.regularizers.separable import Separable
from jaxfb.solvers.backward import has_manifold
from jaxfb.solvers.base import AbstractSolver, Limits
from jaxfb.solvers.driver import Task

T = TypeVar("T")

DEFAULT_MAX_STEPS = 100_000
# x0, tol and max_steps, once checked.
Options: TypeAlias = tuple[PyTree | None, Array | None, Array | np.int32]


def check_type(name: str, value: object, expected: type, example: str) -> None:
    if not isinstance(value, expected):
        raise TypeError(f"`{name}` must be an object such as `{example}`, not {value!r:.60}.")


def check_problem(
    loss: AbstractLoss, regularizer: RegularizerLike, x: PyTree | None = None
) -> AbstractRegularizer:
    """`regularizer` as one object. `x` is a point, for a loss that does not know its shape."""
    check_type("loss", loss, AbstractLoss, "LeastSquares(A, y)")
    if isinstance(regularizer, AbstractRegularizer):
        return regularizer
    return as_regularizer(regularizer, loss.as_point("x0", None) if x is None else x)


def check_linear(caller: str, loss: AbstractLoss) -> AbstractLinearLoss:
    check_type("loss", loss, AbstractLoss, "LeastSquares(A, y)")
    if not isinstance(loss, AbstractLinearLoss):
        raise TypeError(
            f"`{caller}` needs a `loss` of the form f(Ax), such as `LeastSquares` or `Pointwise`: "
            f"{type(loss).__name__} has no samples and no known dual problem. If F is a sum over "
            "samples, write it as `Pointwise(A, y, fn)`."
        )
    return loss


def check_partly_smooth(
    caller: str, loss: AbstractLoss, regularizer: RegularizerLike, x: PyTree | None = None
) -> AbstractPartlySmooth:
    regularizer = check_problem(loss, regularizer, x)
    if not has_manifold(regularizer):
        raise TypeError(
            f"{caller} needs the manifold of `regularizer`, which gives only a prox. Use a "
            "built-in regularizer, or subclass `AbstractPartlySmooth` to describe the manifold."
        )
    return regularizer


def make_task(
    loss: AbstractLoss,
    regularizer: RegularizerLike,
    solver: AbstractSolver,
    x0: PyTree | None,
    tol: ScalarLike | None,
    max_steps: IntegerLike | None,
) -> Task:
    """A task from a user's arguments; cheap, since it runs in Python on every call."""
    x0, tol, max_steps = check_options(x0, tol, max_steps)
    regularizer = check_problem(loss, regularizer, x0)
    check_type("solver", solver, AbstractSolver, "Hybrid()")
    # With a number in place of `None`, the default and a given `tol` share one program.
    is_default = np.bool_(tol is None)
    tol = np.zeros((), jax.dtypes.canonicalize_dtype(float)) if is_default else tol
    limits = Limits._make((tol, max_steps, is_default, None))
    task = Task(loss, regularizer, solver, x0, limits)
    if _jax.is_eager() or not _functions.has_user_function(task):
        return task
    # `jit` remembers functions, and would keep the tracers in their closures alive.
    return _hoisted(task, only_tracers=True)


def interruptible(run: Callable[..., T], task: Task, *args: PyTree) -> T:
    """`run(task, *args)`, which stops at Ctrl-C."""
    return _jax.until_interrupted(lambda flag: run(task.watching(flag), *args), (task, args))


def check_options(
    x0: PyTree | None, tol: ScalarLike | None, max_steps: IntegerLike | None
) -> Options:
    x0 = None if x0 is None else _inputs.tree("x0", x0, _inputs.FINITE)
    tol = None if tol is None else _inputs.scalar("tol", tol, _inputs.NON_NEGATIVE)
    return x0, tol, _step_budget(max_steps)


def staged(task: Task) -> Task:
    """`task` as the driver needs it, under `jit`: one dtype throughout, and no closures."""
    x = task.loss.as_point("x0", task.x0)
    tol, max_steps, is_default = map(jnp.asarray, task.limits[:3])
    tol = jnp.where(is_default, 1e-8 if _tree.eps(x) < 1e-10 else 1e-4, _tree.as_real(tol, x))
    limits = Limits(tol, max_steps, is_default, task.limits.interrupt)
    task = _hoisted(task._replace(x0=None if task.x0 is None else x, limits=limits))
    # Data that the user's function closes over must not be multiplied out by the compiler.
    return task._replace(loss=_jax.materialise(split_if_tall(task.loss)))


def _hoisted(task: Task, only_tracers: bool = False) -> Task:
    def hoist(tree: PyTree, x: PyTree, args: PyTree) -> PyTree:
        examples = {"x": x, "k": jnp.int32(0), "gamma": _tree.as_real(1, x), "args": args}
        return _functions.hoist(tree, only_tracers=only_tracers, **examples)

    def hoist_part(part: AbstractRegularizer, x: PyTree) -> AbstractRegularizer:
        if not _functions.has_user_function(part):
            return part
        if isinstance(part, Separable):
            return part.with_parts(hoist_part, x)
        # A user's class that holds a `Prox` may call it on arrays of any shape.
        is_own = any(isinstance(field, _functions.UserFunction) for field in vars(part).values())
        return hoist(part, x, getattr(part, "args", None)) if is_own else part

    x = task.loss.as_point("x0", task.x0)
    loss, solver = hoist((task.loss, task.solver), x, getattr(task.loss, "args", None))
    return task._replace(loss=loss, regularizer=hoist_part(task.regularizer, x), solver=solver)


def _step_budget(max_steps: IntegerLike | None) -> Array | np.int32:
    if max_steps is None:
        return np.int32(DEFAULT_MAX_STEPS)
    if isinstance(max_steps, jax.Array):
        if max_steps.ndim or not jnp.issubdtype(max_steps.dtype, jnp.integer):
            raise TypeError(f"`max_steps` must be an integer, not {jax.typeof(max_steps)}.")
        return jnp.minimum(max_steps, 2**30).astype(jnp.int32)
    if isinstance(max_steps, float) and max_steps.is_integer():
        max_steps = int(max_steps)
    return np.int32(min(_inputs.count("max_steps", max_steps), 2**30))
