"""What a solve returns."""

import dataclasses
from typing import TypeVar

import equinox as eqx
from jaxtyping import Array, PyTree

from jaxfb import _jax
from jaxfb._status import Status
from jaxfb.manifolds.base import AbstractManifold
from jaxfb.regularizers.base import AbstractRegularizer
from jaxfb.solvers.backward import has_value

S = TypeVar("S", bound="AbstractSolution")


class AbstractSolution(eqx.Module):
    x: PyTree
    status: Status
    num_steps: Array
    num_second_order_steps: Array
    objective: Array | None
    residual: Array
    manifold: AbstractManifold | None
    identified: Array

    @property
    def success(self) -> Array:
        """Whether `x` is as accurate as `tol` asks."""
        return self.status.code == Status.SUCCESS.code


class Solution(AbstractSolution):
    """What `solve` found. In a batch, every array has a leading axis of members.

    Attributes:
        x: The last point, whose zeros, ties, flat runs or rank are exact.
        status: How the solve ended, with advice if it failed.
        num_steps: The first- and second-order steps together.
        num_second_order_steps: The Newton steps among them.
        objective: F(x) + R(x); `None` for an inclusion, and for a `Prox` without a `value`.
        residual: The fixed-point residual, or the relative duality gap if that is larger; machine
            epsilon if `x` is exact but for rounding.
        manifold: The active manifold at `x`; `None` if the regularizer describes none. Its
            methods take one member, so use them under `jax.vmap` in a batch.
        identified: Whether the structure of `x` has been verified: `x` is stationary on its
            manifold, and a step on the full problem keeps that manifold.
    """


def as_reported(solution: S, regularizer: AbstractRegularizer) -> S:
    """`solution`, less an objective that lacks R's part."""
    return solution if has_value(regularizer) else dataclasses.replace(solution, objective=None)


def without_point(solution: S) -> S:
    """`solution` less its manifold's copy of x, which would double the memory of many solutions."""
    return _replace_point(solution, None)


def with_point(solution: S) -> S:
    """The inverse of `without_point`. Outside `jit` the manifold and x then share their memory."""
    return _replace_point(solution, _jax.stop_gradient(solution.x))


def _replace_point(solution: S, point: PyTree | None) -> S:
    manifold = solution.manifold
    if manifold is None or "point" not in {field.name for field in dataclasses.fields(manifold)}:
        return solution
    return eqx.tree_at(lambda s: s.manifold.point, solution, point, is_leaf=lambda v: v is None)
