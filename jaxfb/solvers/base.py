"""What the driver asks of a solver."""

import abc
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import PyTree

from jaxfb._tree import Flag, Scalar
from jaxfb.losses.base import AbstractLoss
from jaxfb.solvers.inertia import Count
from jaxfb.solvers.problem import Assessment, Evaluation, Problem


class Limits(NamedTuple):
    """When to stop.

    Attributes:
        is_default: Whether the user gave no `tol`. Then it bounds the gap over the objective too,
            and `Hybrid` goes on until it has identified the manifold.
    """

    tol: Scalar
    max_steps: Count
    is_default: Flag

    def error(self, now: Assessment) -> Scalar:
        """What `tol` bounds."""
        return jnp.maximum(now.residual, jnp.where(self.is_default, now.excess, 0))


class Review(NamedTuple):
    """What a solver makes of its point.

    Attributes:
        is_settled: Whether it would stop here, if the point is accurate enough.
        is_stationary: Whether the point minimises F + R on its manifold, as far as rounding allows.
        can_identify: Whether it can go on to the exact manifold at a sensible cost.
    """

    is_settled: Flag
    is_stationary: Flag
    can_identify: Flag

    def identifies(self, now: Assessment) -> Flag:
        """Whether the point is stationary on a manifold that a step on the full problem keeps."""
        return self.is_stationary & now.is_stable


class Progress(NamedTuple):
    """Where a solver has got to.

    Attributes:
        manifold: Its point, with the structure of that point.
        beta: The step with which to assess the point.
        prox_tol: How accurate an iterative prox must be in that step.
        fault: The status that the solver gave up with, or `RUNNING`.
        stage: Which kind of work comes next. A batch groups members by it.
        memo: Whatever else the solver carries from round to round.
    """

    manifold: Any
    beta: Scalar
    prox_tol: Scalar
    steps: Count
    second_order_steps: Count
    fault: Count
    stage: Count
    memo: Any


class AbstractSolver(eqx.Module):
    """A solver works in rounds. After each, the driver judges its point on the full problem."""

    @abc.abstractmethod
    def prepare(self, loss: AbstractLoss, regularizer: Any, x: PyTree) -> Any:
        """What every round needs, such as a Lipschitz constant or a Gram matrix.

        It may depend on the shapes of the regularizer and of `x`, but not on their values, so that
        a path or a batch can share it.
        """

    @abc.abstractmethod
    def set_out(
        self, problem: Problem, x0: PyTree | None, start: Evaluation
    ) -> tuple[Problem, Evaluation]:
        """The problem, with any bound that the solver can add, and where to begin.

        `start` is at `x0`; without one, at 0 with the free directions fitted.
        """

    @abc.abstractmethod
    def init(self, problem: Problem, prepared: Any, start: Evaluation) -> Progress:
        """The state before any step."""

    @abc.abstractmethod
    def advance(
        self, problem: Problem, prepared: Any, progress: Progress, last: Assessment, limits: Limits
    ) -> Progress:
        """One round: at least one step if any is left, and never more than `max_steps` in all."""

    @abc.abstractmethod
    def review(
        self,
        problem: Problem,
        progress: Progress,
        before: Assessment,
        now: Assessment,
        limits: Limits,
    ) -> tuple[Progress, Review]:
        """Plans the next round, and gives the solver's own opinion of its point."""

    def first_strength(self, problem: Problem, start: Evaluation, progress: Progress) -> Scalar:
        """The continuation factor to begin with; 1 for none."""
        return problem.strength

    def continued(self, progress: Progress) -> Progress:
        """The state from which to go on, once the continuation factor has fallen."""
        return progress
