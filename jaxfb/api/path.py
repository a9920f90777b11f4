"""The solutions along a range of λ."""

import dataclasses

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from jaxfb import _inputs, _jax, _progress, _tree
from jaxfb._status import raise_on_failure
from jaxfb._types import ArrayLike, IntegerLike, Scalar, ScalarLike
from jaxfb.api.arguments import make_task, staged
from jaxfb.api.certificates import lambda_max
from jaxfb.derivatives.implicit import differentiable
from jaxfb.losses.base import AbstractLoss
from jaxfb.regularizers.base import AbstractRegularizer
from jaxfb.solvers import batch, driver
from jaxfb.solvers.backward import has_manifold
from jaxfb.solvers.base import AbstractSolver
from jaxfb.solvers.driver import Task
from jaxfb.solvers.hybrid import Hybrid
from jaxfb.solvers.solution import AbstractSolution, Solution

_RATIO_RANGE: _inputs.Requirement = ("in (0, 1]", lambda v: (v > 0) & (v <= 1))
_MAX_STRIDE = 2

# Where the next solve starts, and the last solution.
_Points = tuple[PyTree, PyTree]


class Path(AbstractSolution):
    """What `path` found: `lams`, and the fields of `Solution` with one row for each λ."""

    lams: Float[Array, "..."]


class _Multiple(AbstractRegularizer):
    """λR, for an R that gives only a value and a prox."""

    regularizer: AbstractRegularizer
    lam: Scalar

    def __call__(self, x: PyTree) -> Scalar:
        return _tree.as_real(self.lam, x) * _tree.as_real(self.regularizer(x), x)

    def prox(self, z: PyTree, gamma: ScalarLike = 1.0) -> PyTree:
        lam = jnp.where(self.lam >= 0, self.lam, jnp.nan)
        return self.regularizer.prox(z, gamma * _tree.as_real(lam, z))


def path(
    loss: AbstractLoss,
    regularizer: AbstractRegularizer,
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
    if lams is None:
        ratio = _inputs.scalar("min_ratio", min_ratio, _RATIO_RANGE)
        top = lambda_max(*_jax.stop_gradient((loss, regularizer)))
        lams = _grid(top, ratio, _inputs.count("num", num, minimum=1))
    lams = _inputs.real("lams", lams, _inputs.NON_NEGATIVE)
    if lams.ndim != 1:
        raise ValueError(f"`lams` must have one axis, but has shape {lams.shape}.")
    result = _path(task, lams, bool(progress))
    return raise_on_failure(result, result.status) if throw else result


@_jax.jit
def _grid(top: Scalar, ratio: Scalar, num: int) -> Float[Array, " num"]:
    return top * _tree.as_real(ratio, top) ** jnp.linspace(0, 1, num, dtype=top.dtype)


@_jax.jit
def _path(task: Task, lams: Float[Array, " num"], progress: bool) -> Path:
    task = staged(task)

    def task_at(lam: Scalar) -> Task:
        regularizer = task.regularizer
        scaled = (
            regularizer.scaled(lam) if has_manifold(regularizer) else _Multiple(regularizer, lam)
        )
        return task._replace(regularizer=scaled)

    task = task._replace(prepared=driver.prepare(task))

    def descend(points: _Points, step: tuple[Scalar, Scalar]) -> tuple[_Points, Solution]:
        (start, before), (lam, stride) = points, step
        solution, _ = differentiable(task_at(lam)._replace(x0=start), run=batch.run)
        if progress:
            _progress.add("path", 1, len(lams))
        found = _jax.stop_gradient(solution)
        following = _extrapolated(found, before, stride), found.x
        return _tree.where(found.success, following, (before, before)), solution

    order = jnp.argsort(-jax.lax.stop_gradient(lams))
    x0 = task.loss.as_point("x0", task.x0)
    _, solutions = jax.lax.scan(descend, (x0, x0), (lams[order], _strides(lams[order])))
    solutions = jax.tree.map(lambda v: v[jnp.argsort(order)], solutions)
    fields = {field.name: getattr(solutions, field.name) for field in dataclasses.fields(solutions)}
    return Path(lams=_tree.as_real(lams, solutions.x), **fields)


def _strides(lams: Float[Array, " num"]) -> Float[Array, " num"]:
    """The fall from each λ to the next, over the fall that led to it; 0 where that is no guide."""
    lams = jax.lax.stop_gradient(lams)
    falls = -jnp.diff(lams, prepend=lams[:1], append=lams[-1:])
    ratios = falls[1:] / falls[:-1]
    return jnp.where(ratios <= _MAX_STRIDE, ratios, 0)


def _extrapolated(solution: Solution, before: PyTree, stride: Scalar) -> PyTree:
    """Where the line from `before` through the solution leads, along the solution's manifold.

    For a quadratic F and a polyhedral R that is the next solution, until the manifold changes.
    """
    x, manifold = solution.x, solution.manifold
    if manifold is None:
        return x
    move = _tree.scale(stride, _tree.sub(x, before))
    ahead = manifold.retract(manifold.project(move)).point
    return _tree.where((stride > 0) & _tree.all_finite(ahead), ahead, x)
