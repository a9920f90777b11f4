"""The solutions along a range of λ."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from jaxfb import _inputs, _jax, _tree
from jaxfb._status import raise_on_failure
from jaxfb._types import AnyArray, ArrayLike, IntegerLike, Scalar, ScalarLike
from jaxfb.api import screening
from jaxfb.api.arguments import interruptible, make_task, staged
from jaxfb.api.certificates import lambda_max
from jaxfb.api.homotopy import Path, solve_path
from jaxfb.losses.base import AbstractLoss
from jaxfb.losses.linear import AbstractLinearLoss
from jaxfb.regularizers.base import AbstractRegularizer, AbstractThresholding, declares
from jaxfb.regularizers.convert import RegularizerLike
from jaxfb.solvers.base import AbstractSolver
from jaxfb.solvers.driver import Task
from jaxfb.solvers.hybrid import Hybrid
from jaxfb.solvers.solution import with_point

_RATIO_RANGE: _inputs.Requirement = ("in (0, 1]", lambda v: (v > 0) & (v <= 1))


def path(
    loss: AbstractLoss,
    regularizer: RegularizerLike,
    lams: ArrayLike | None = None,
    *,
    solver: AbstractSolver = Hybrid(),
    num: int = 100,
    min_ratio: ScalarLike = 0.01,
    x0: PyTree | None = None,
    tol: ScalarLike | None = None,
    max_steps: IntegerLike | None = None,
    throw: bool = True,
    progress: bool = False,
) -> Path:
    """Minimises F + λR for each λ, from the largest down, each started from the last solutions.

    The regularizer's own weights are factors, so pass `L1(1.0)`. It works under `jit` and `vmap`,
    and is differentiable. The keywords not listed are `solve`'s, and apply to each λ.

    Args:
        loss: F.
        regularizer: R.
        lams: The λs, in any order; the result keeps that order.
        num: Without `lams`, how many to take, evenly spaced in logarithm from `lambda_max` down.
            Derivatives hold that grid fixed.
        min_ratio: The last of them over the first.

    Example:
        >>> import jaxfb as fb
        >>> loss = fb.LeastSquares([[1, 1], [0, 1]], [3, 1])
        >>> fb.path(loss, fb.L1(1.0), [1.0, 5.0, 3.0]).x.round(12).tolist()
        [[1.0, 1.0], [0.0, 0.0], [0.0, 0.5]]
    """
    task = make_task(loss, regularizer, solver, x0, tol, max_steps)
    lams = checked_lams(loss, task.regularizer, lams, num, min_ratio)
    if _jax.is_concrete(lams) and _jax.inspect(_is_falling, lams):
        result = _falling(task, lams, bool(progress))
    else:
        falling, order = _sorted(lams)
        result = _reordered(_falling(task, falling, bool(progress)), order)
    result = with_point(result)
    return raise_on_failure(result, result.status) if throw else result


def checked_lams(
    loss: AbstractLoss,
    regularizer: AbstractRegularizer,
    lams: ArrayLike | None,
    num: int,
    min_ratio: ScalarLike,
) -> Float[Array, " num"]:
    """The user's `lams`, or the default grid."""
    if lams is None:
        if not (
            isinstance(loss, AbstractLinearLoss) and declares(regularizer, AbstractThresholding)
        ):
            raise TypeError(
                "The default grid starts at `lambda_max`, which is not defined for this `loss` and "
                "`regularizer`. Pass `lams`, such as `numpy.geomspace(1, 1e-3, 30)`."
            )
        ratio = _inputs.scalar("min_ratio", min_ratio, _RATIO_RANGE)
        top = lambda_max(*_jax.stop_gradient((loss, regularizer)))
        if _jax.is_concrete(top) and np.isinf(jax.device_get(top)):
            raise ValueError("No λ sets x to 0 for this `regularizer`, so `lams` must be given.")
        lams = _grid(top, ratio, _inputs.count("num", num, minimum=1))
    lams = _inputs.real("lams", lams, _inputs.NON_NEGATIVE)
    if lams.ndim != 1:
        raise ValueError(f"`lams` must have one axis, but has shape {lams.shape}.")
    return lams


@_jax.jit
def _grid(top: Scalar, ratio: Scalar, num: int) -> Float[Array, " num"]:
    return top * _tree.as_real(ratio, top) ** jnp.linspace(0, 1, num, dtype=top.dtype)


def _is_falling(lams: AnyArray) -> np.bool_ | Array:
    return (lams[1:] <= lams[:-1]).all()


def _falling(task: Task, lams: Float[Array, " num"], progress: bool) -> Path:
    # Inside a program, the general method would have to be compiled too, in case screening fails.
    if _jax.is_eager_on_cpu(task, lams) and not progress and screening.applies(task):
        found, is_complete = interruptible(screening.screened_path, task, lams)
        if is_complete:
            return found
    return interruptible(_path, task, lams, progress)


@_jax.jit
def _path(task: Task, lams: Float[Array, " num"], progress: bool) -> Path:
    return solve_path(staged(task), lams, progress)


@_jax.jit
def _sorted(lams: Float[Array, " num"]) -> tuple[Float[Array, " num"], Int[Array, " num"]]:
    order = jnp.argsort(-jax.lax.stop_gradient(lams))
    return lams[order], order


@_jax.jit
def _reordered(path: Path, order: Int[Array, " num"]) -> Path:
    """`path`, with each row back at the place that `order` took it from."""
    return jax.tree.map(lambda v: v[jnp.argsort(order)], path)
