"""Following the solution as λ falls, with each solve started from the last ones."""

import dataclasses

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from jaxfb import _jax, _progress, _tree
from jaxfb._types import Scalar, ScalarLike
from jaxfb.derivatives.implicit import differentiable
from jaxfb.regularizers.base import AbstractRegularizer
from jaxfb.solvers import batch, driver
from jaxfb.solvers.backward import has_manifold
from jaxfb.solvers.driver import Task
from jaxfb.solvers.problem import at_origin
from jaxfb.solvers.solution import AbstractSolution, Solution, as_reported, without_point

_MAX_STRIDE = 2

# Where the next solve starts; the last solution; and what its method kept.
_Carried = tuple[PyTree, PyTree, PyTree]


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


def solve_path(task: Task, lams: Float[Array, " num"], progress: bool = False) -> Path:
    """The solutions of a staged `task` for falling `lams`, `without_point`."""

    def task_at(lam: Scalar) -> Task:
        regularizer = task.regularizer
        scaled = (
            regularizer.scaled(lam) if has_manifold(regularizer) else _Multiple(regularizer, lam)
        )
        return task._replace(regularizer=scaled)

    x0 = task.loss.as_point("x0", task.x0)
    origin = at_origin(*_jax.stop_gradient((task.loss, x0)))
    prepared = driver.prepare(task)
    task = task._replace(prepared=prepared, origin=origin)

    def descend(last: _Carried, step: tuple[Scalar, Scalar]) -> tuple[_Carried, Solution]:
        (start, before, kept), (lam, stride) = last, step
        warm = task_at(lam)._replace(x0=start, kept=kept)
        solution, byproducts = differentiable(warm, run=batch.run)
        if progress:
            _progress.add("path", 1, len(lams))
        found = _jax.stop_gradient(solution)
        following = _extrapolated(found, before, stride), found.x
        start, before = _tree.where(found.success, following, (before, before))
        return (start, before, byproducts.kept), without_point(solution)

    first = x0, x0, prepared.method.kept(None)
    _, solutions = jax.lax.scan(descend, first, (lams, _strides(lams)))
    fields = {field.name: getattr(solutions, field.name) for field in dataclasses.fields(solutions)}
    return as_reported(Path(lams=_tree.as_real(lams, solutions.x), **fields), task.regularizer)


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
